"""What every backend provides.

A backend knows processes and objects. It knows nothing of tasks or recursion: to it an owner is
an opaque object, and a second acquisition waits like any other, even from the same thread.
"""

from collections.abc import Callable
from types import FrameType
from typing import Any, Literal, NamedTuple, Protocol

from .._values.access import Descriptor
from .._values.names import Name
from .._values.results import Owner, WaitResult


class Acquisition(Protocol):
    """One attempt to become the owner.

    On success the backend sets `Lock.owner` and `result` together. Whatever interrupts the
    caller next, the front end then knows whether it has something to give back.
    """

    @property
    def owner(self) -> object: ...

    @property
    def thread_id(self) -> int:
        """The native id of the thread that will release, or 0 if any thread may."""

    @property
    def is_block(self) -> bool:
        """Whether a block is being entered. Any thread may run its exit."""

    @property
    def frame(self) -> FrameType | None:
        """The frame that enters the block."""

    @property
    def place(self) -> int:
        """What the backend's fast path passed to `_enter_slow` if it has begun to wait, else 0."""

    result: WaitResult | None


class Bounds(NamedTuple):
    """What identifies a private namespace."""

    alias: str
    boundary: str
    trustees: tuple[str, ...]


class Request(NamedTuple):
    """The arguments of CreateMutexEx or OpenMutex."""

    name: Name | None
    access: int  # has no generic rights, and is not 0
    create: bool
    location: str | None = None
    descriptor: Descriptor | None = None
    inheritable: bool = False
    initial: Acquisition | None = None  # to be fulfilled if the object is created
    user: int | None = None  # whose `Local\` names, if not the caller's
    bounds: Bounds | None = None  # set if the name's scope is the alias of an open namespace
    lazy: bool = False  # whether getting ready to own may be left to the first use
    remember: bool = False  # whether an abandonment is to outlive the last handle
    patient: bool = True  # whether to wait for a process that is creating or removing the object


class ObjectInfo(NamedTuple):
    """A live named object, as seen without taking part in it. What is unknown is `None`."""

    name: str  # canonical
    state: Literal["free", "owned", "abandoned", "unknown"]
    owner: Owner | None
    waiters: int | None
    descriptor: Descriptor | None


class Source(Protocol):
    """Something that calls waiters' `wake` functions when it is listened to.

    There is at most one for each thread, so that listening needs no thread of its own.
    """

    listener: object  # for the front end

    def fileno(self) -> int:
        """A descriptor that is readable when `dispatch` has work."""

    def dispatch(self, timeout: float = 0) -> None:
        """Wait for news for up to `timeout` seconds, and pass it on."""

    def interrupt(self) -> None:
        """End a `dispatch` early, from any thread."""


class QueueEntry(Protocol):
    """One waiter's place in the queue of one object."""

    @property
    def source(self) -> Source | None:
        """What the waiter must listen to while it sleeps."""

    def poll(self) -> float | None:
        """Fulfil the acquisition if that needs no waiting, and return `None`.

        Otherwise return the most seconds that may pass before the next call.
        """

    def park(self, seconds: float) -> bool:
        """Block in the backend's own best way, or return false to leave sleeping to the caller.

        If this fulfils the acquisition with `ACQUIRED`, the entry has left the queue as well.
        """

    def leave(self) -> None:
        """Give up the place. It is called after success too, and perhaps more than once."""


class Lock(Protocol):
    """One object as this process sees it: the same for all of its handles."""

    state: Any  # for the front end; `None` at first
    label: str  # how messages refer to it

    @property
    def owner(self) -> object | None:
        """Who in this process holds it."""

    def try_acquire(self, acquisition: Acquisition, barge: bool) -> bool:
        """Fulfil the acquisition if the mutex is free. `barge` allows overtaking waiters."""

    def enqueue(
        self, acquisition: Acquisition, wake: Callable[[], None], since: float, parks: bool
    ) -> QueueEntry:
        """Begin to wait.

        Any thread may call `wake`, which makes the waiter call `poll` again. `since` is when
        it began to wait, by `time.monotonic()`. `parks` says that it will call `park`.
        """

    def release(self, owner: object, abandoned: bool) -> bool:
        """Release, or return false if `owner` does not hold it. Any thread may call it."""

    def locked(self) -> bool: ...

    def describe_owner(self) -> Owner | None: ...


class BackendHandle(Protocol):
    """A backend's handle."""

    @property
    def lock(self) -> Lock: ...

    @property
    def access(self) -> int:
        """The rights that were granted."""

    @property
    def created(self) -> bool: ...

    inheritable: bool

    def duplicate(self, access: int, inheritable: bool) -> "BackendHandle": ...

    def get_security(self) -> Descriptor: ...

    def set_security(self, descriptor: Descriptor) -> None:
        """Replace the DACL, and the owner if one is given. The handle's rights are checked."""

    def recipe(self) -> Request:
        """A request by which any process gets this named object, or makes it anew."""

    def export(self) -> tuple[int, str]:
        """The descriptor or handle to pass to another process, and a proof of what it is."""

    def close(self) -> None:
        """Called through `process.exclusively`. A repeat finishes the job, or does nothing."""


class LockedFile(Protocol):
    """A user's file, on which this process has the OS's lock. Closing it unlocks."""

    @property
    def closed(self) -> bool: ...

    def fileno(self) -> int: ...

    def close(self) -> None: ...


class Backend(Protocol):
    """A backend's package."""

    def connect(self, request: Request) -> BackendHandle: ...

    def is_unreleased(self, lock: Lock) -> bool:
        """Whether it is owned or abandoned. This takes nothing, so a death here leaves no trace."""

    def survey(self, location: str | None) -> list[ObjectInfo]:
        """What the caller may see. This never takes a mutex or uses up an abandonment."""

    def clean(self, location: str | None, forget: bool = False) -> list[str]:
        """Remove what crashes left behind, and nothing live. Say what was removed.

        Remembered abandonments stay, unless `forget` is true.
        """


class LocalBackend(Backend, Protocol):
    """The backend of this machine's OS."""

    def open_namespace(
        self, bounds: Bounds, create: bool, descriptor: Descriptor | None
    ) -> Callable[[], None]:
        """Create or open a private namespace, and return the function that closes it."""

    def instance_request(self, app_id: str) -> Request:
        """A request for this user's mutex of an application, which no other user can block."""

    def try_lock_file(self, path: str, mode: int | None, shared: bool = False) -> LockedFile | None:
        """Lock a file as filelock does, or return `None` if it is busy. Make what is missing."""

    def survey_others(self, location: str | None) -> dict[str, list[ObjectInfo]]:
        """Other users' `Local\\` objects, by user. Only root gets any."""

    def resolve_trustee(self, trustee: str) -> str:
        """The form in which this OS stores a trustee. `ValueError` names one that is unknown."""

    def decode_name(self, name: bytes) -> str:
        """Read a name in the system's encoding, as CreateMutexA does."""

    def adopt(self, number: int, proof: str, request: Request) -> BackendHandle:
        """Make a handle from what `BackendHandle.export` gave in another process.

        The handle takes `number` over. If that is not what the proof says, or is in use here
        already, leave it alone and raise `InvalidHandleError`.
        """

    def spawn_options(self, numbers: list[int], options: dict[str, Any]) -> dict[str, Any]:
        """Add to `subprocess.Popen`'s options, so that the child inherits these numbers."""

    def send(self, number: int) -> Any:
        """Wrap a number for multiprocessing's channels. The receiver calls `.detach()`."""
