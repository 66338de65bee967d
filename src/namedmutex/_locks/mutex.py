"""`NamedMutex`: the ways to get a handle, and the ways to use it."""

from __future__ import annotations

from collections.abc import Callable, Coroutine, Generator, Mapping
from typing import TYPE_CHECKING, Any, Self

from .._backends.interface import Request
from .._objects.locations import Location
from .._objects.opening import connect, request_by_name, request_to_create, wanted_access
from .._ownership import callers
from .._ownership.handle import Handle, Options, OwnedBy
from .._runtime import process
from .._security import Security
from .._values.access import Access, CreateFlags
from .._values.results import Owner, WaitResult
from .._waiting import drivers, following, sleepers
from .._waiting.algorithm import check_timeout
from . import context, sharing
from .awaitable import PendingAcquire

if TYPE_CHECKING:
    from .._security.models import SecurityDescriptor

Repair = Callable[["NamedMutex"], object] | None


class NamedMutex(context.LockContext):
    """A handle of a mutex that tasks, threads and processes share by name.

    The constructor creates the mutex, or opens it if it exists. It needs no running loop.
    `with` and `async with` acquire and release, and leave the handle open.

    Args:
        name: Any text without backslashes, of at most 260 UTF-16 units, after an optional
            `Local\\` (the default) or `Global\\`. `None` makes an unnamed mutex.
        initial_owner: Own the mutex from the start, if this call creates it.
        security: Who may use the mutex, if this call creates it, and whether the handle is
            inheritable: `SecurityAttributes`, a mapping of that shape, or a `SecurityDescriptor`.
        access: The rights that the handle asks for.
        location: A directory that holds the mutex, in place of the machine's default, or a
            `postgresql://` URL.
        owned_by: `"caller"` is the running task, or else the thread, and may acquire again.
            `"process"` is not recursive, and any task or thread may release.
        on_abandoned: Called with the mutex, once it is held, if the last owner died inside. It
            may be async when the acquire is. If it raises, the mutex stays abandoned.
        remember: Let an abandonment outlive the last handle, so that the next acquirer is told
            even if the dead owner was the mutex's only user.
        abandon_on_error: Leave the mutex abandoned when a block ends by an exception or a
            cancellation, as if its owner had died there.
    """

    __slots__ = ("__weakref__",)

    def __init__(
        self,
        name: str | bytes | None,
        *,
        initial_owner: bool = False,
        security: Security = None,
        access: Access | int = Access.MAXIMUM_ALLOWED,
        location: Location = None,
        owned_by: OwnedBy = "caller",
        on_abandoned: Repair = None,
        remember: bool = False,
        abandon_on_error: bool = False,
    ) -> None:
        request = request_to_create(name, access, location, security)
        connect(
            request,
            Options(owned_by, on_abandoned, remember, abandon_on_error).check(),
            initial_owner,
            self._bind,
        )

    def _bind(self, handle: Handle) -> None:
        self._timeout = None
        self._handle = handle
        if handle.name is None:
            sharing.allow_sending(type(self))

    @classmethod
    def _wrap(cls, handle: Handle) -> Self:
        self = cls.__new__(cls)
        self._bind(handle)
        return self

    @classmethod
    def _connect(cls, request: Request, options: Options, initial_owner: bool = False) -> Self:
        self = cls.__new__(cls)
        connect(request, options.check(), initial_owner, self._bind)
        return self

    @classmethod
    def create(
        cls,
        name: str | bytes | None = None,
        *,
        initial_owner: bool = False,
        security: Security = None,
        location: Location = None,
        owned_by: OwnedBy = "caller",
        on_abandoned: Repair = None,
        remember: bool = False,
        abandon_on_error: bool = False,
    ) -> Self:
        """Create or open, asking for all access, as CreateMutexW does."""
        request = request_to_create(name, Access.ALL, location, security)
        return cls._connect(
            request, Options(owned_by, on_abandoned, remember, abandon_on_error), initial_owner
        )

    @classmethod
    def create_ex(
        cls,
        name: str | bytes | None = None,
        *,
        flags: CreateFlags | int = 0,
        access: Access | int = Access.ALL,
        security: Security = None,
        location: Location = None,
        owned_by: OwnedBy = "caller",
        on_abandoned: Repair = None,
        remember: bool = False,
        abandon_on_error: bool = False,
    ) -> Self:
        """Create or open, asking for the given access, as CreateMutexExW does."""
        if not isinstance(flags, int):
            raise TypeError(f"flags must be an int, not {type(flags).__name__}")
        if flags not in (0, CreateFlags.INITIAL_OWNER):
            raise ValueError(f"flags must be 0 or CreateFlags.INITIAL_OWNER, not {int(flags):#x}")
        request = request_to_create(name, access, location, security)
        return cls._connect(
            request, Options(owned_by, on_abandoned, remember, abandon_on_error), bool(flags)
        )

    @classmethod
    def open(
        cls,
        name: str | bytes,
        *,
        access: Access | int = Access.SYNCHRONIZE,
        inheritable: bool = False,
        location: Location = None,
        owned_by: OwnedBy = "caller",
        on_abandoned: Repair = None,
        remember: bool = False,
        abandon_on_error: bool = False,
    ) -> Self:
        """Open a mutex that exists, as OpenMutexW does.

        Raises:
            MutexNotFoundError: If nobody has a handle of that name.
        """
        request = request_by_name(name, access, False, location)._replace(
            inheritable=bool(inheritable)
        )
        return cls._connect(request, Options(owned_by, on_abandoned, remember, abandon_on_error))

    @classmethod
    def inherited(cls, label: str) -> NamedMutex:
        """The handle that the parent process passed with `inherit`. Each call gives the same.

        It has the parent's access and `owned_by`, and is inheritable in turn.

        Raises:
            MutexNotFoundError: If the parent passed no such label.
            InvalidHandleError: If only the label reached this process, without the handle.
        """
        return sharing.inherited(cls, label)

    def duplicate(self, *, access: Access | int | None = None, inheritable: bool = False) -> Self:
        """Another handle of the same mutex, with the same options, as DuplicateHandle gives.

        Less access than this handle has is free. More is checked against the descriptor.
        """
        handle = self._handle
        backend_handle = handle.require_open()
        wanted = backend_handle.access if access is None else wanted_access(access, handle.name)
        twin = backend_handle.duplicate(wanted, bool(inheritable))
        return self._wrap(Handle(twin, handle.name, handle.options, handle.strategy))

    def __reduce__(self) -> tuple[Any, ...]:
        return sharing.reduce(self, sending=False)

    # --- Acquiring

    @context.shortcut()
    def acquire(self, timeout: float | None = None) -> Coroutine[Any, Any, WaitResult]:
        """Wait for the mutex, without blocking the loop. Await the result.

        The task that calls this becomes the owner, even if `asyncio.wait_for` or `gather`
        awaits it in another.

        Args:
            timeout: Seconds. `None` waits for ever, and 0 tries once.
        """
        wait = self._wait(check_timeout(timeout))
        if wait.caller.task is None:
            raise sleepers.no_task_error()
        return PendingAcquire(drivers.run_async(wait, drivers.result, self._mutex_of))

    def _pending_acquire(self, timeout: float | None, caller: callers.Caller) -> PendingAcquire:
        """The rest of an `acquire` that the C core has begun."""
        return PendingAcquire(following.acquire(self, timeout, caller, self._mutex_of))

    def __await__(self) -> Generator[Any, Any, WaitResult]:
        task = callers.running_task()[0]
        if task is not None and getattr(task.get_coro(), "__name__", "") == "_wrap_awaitable":
            raise RuntimeError(
                f"asyncio awaits {self._handle.label} in a task of its own, which would become "
                "the owner. Pass mutex.acquire() instead of the mutex."
            )
        return self.acquire().__await__()

    @context.shortcut(context.Hold)
    def hold(self, timeout: float | None = None) -> context.Hold:
        """Hold the mutex in a `with` or `async with` block, or during a decorated function.

        If `timeout` seconds pass first, `MutexTimeoutError` is raised and the body is skipped.
        """
        return context.hold(self, timeout)

    @property
    @context.shortcut(context.SyncMutex)
    def sync(self) -> context.SyncMutex:
        """This handle with the methods of `threading.RLock`."""
        return context.SyncMutex(self)

    def _mutex_of(self, handle: Handle) -> NamedMutex:
        return self

    # --- Looking

    def locked(self) -> bool:
        """Whether anyone owns the mutex. A dead owner does not count."""
        lock = self._handle.require_open().lock
        return self._handle.state.living_owner() is not None or lock.locked()

    def owned(self) -> bool:
        """Whether the caller owns the mutex."""
        return bool(self._handle.depth()) and not self._strategy.is_lost(self._handle)

    def owner(self) -> Owner | None:
        """Who owns the mutex, or `None` if nobody does."""
        lock = self._handle.require_open().lock
        self._handle.state.living_owner()
        return lock.describe_owner()

    @property
    def name(self) -> str | None:
        """The name as it was given, or `None`."""
        return self._handle.name

    @property
    def created(self) -> bool:
        """Whether getting this handle made the mutex. Win32 reports ERROR_ALREADY_EXISTS if not."""
        return self._handle.backend_handle.created

    @property
    def access(self) -> Access:
        """The rights that this handle has."""
        return Access(self._handle.backend_handle.access)

    @property
    def fence(self) -> int:
        """A number that rises with every new ownership. PostgreSQL only, and only while held.

        Raises:
            MutexError: With code 50, if the mutex is not on PostgreSQL.
            NotOwnerError: If the caller does not own it.
        """
        self._handle.require_open()
        return self._strategy.fence(self._handle)

    @property
    def closed(self) -> bool:
        """Whether `close` has been called."""
        return self._handle.closed

    def __dir__(self) -> list[str]:
        """Leaves out the properties that would raise, for `inspect.getmembers` and debuggers."""
        names = set(super().__dir__())
        for name in ("fence", "inheritable"):
            try:
                getattr(self, name)
            except OSError:
                names.remove(name)
        return list(names)

    def __repr__(self) -> str:
        if not hasattr(self, "_handle"):
            return f"<{type(self).__name__} not opened>"
        owner = self._handle.state.living_owner()
        if self.closed:
            state = "closed"
        elif owner is not None:
            state = f"owned by {owner}"
        else:
            try:
                state = "owned elsewhere" if self.locked() else "free"
            except OSError:
                state = "unreachable"
        name = "unnamed" if self.name is None else repr(self.name)
        return f"<{type(self).__name__} {name} {state}>"

    # --- Security

    def get_security(self) -> SecurityDescriptor:
        """The descriptor, with accounts as ids or SIDs. The handle needs READ_CONTROL."""
        backend_handle = self._handle.require(Access.READ_CONTROL.value, "read the descriptor of")
        plain = backend_handle.get_security()
        from .._security import models

        return models.from_plain(plain)

    def set_security(self, descriptor: SecurityDescriptor | Mapping[str, Any]) -> None:
        """Replace the DACL, and the owner if one is given. Open handles keep their rights.

        The handle needs WRITE_DAC, and WRITE_OWNER to change the owner.
        """
        from .._security import models

        plain = models.to_plain(models.SecurityDescriptor.model_validate(descriptor))
        backend_handle = self._handle.require(Access.WRITE_DAC.value, "change the descriptor of")
        if plain.owner is not None:
            # Then the owner can write back what it read, with an entry more or less.
            if (
                backend_handle.access & Access.READ_CONTROL
                and backend_handle.get_security().owner == plain.owner
            ):
                plain = plain._replace(owner=None)
            else:
                self._handle.require(Access.WRITE_OWNER.value, "change the owner of")
        backend_handle.set_security(plain)

    # --- The handle

    @property
    def inheritable(self) -> bool:
        """Whether child programs can inherit this handle. It can be set."""
        return self._handle.require_open().inheritable

    @inheritable.setter
    def inheritable(self, value: bool) -> None:
        process.exclusively(
            lambda: setattr(self._handle.require_open(), "inheritable", bool(value))
        )

    def close(self) -> None:
        """Close this handle. That does not release the mutex, but the last close destroys it.

        If a block is open, the mutex lives on until that block has released it.
        """
        self._handle.close()
        self._strategy.after_close(self._handle)
