from typing import final

from ..._values.results import WaitResult
from ..plain import CallerBase as CallerBase
from ..plain import HandleBase as HandleBase
from ..plain import LocalStateBase as LocalStateBase
from ..plain import LockContextBase as LockContextBase
from ..plain import configure as configure
from ..plain import current_caller as current_caller
from ..plain import forget_caller as forget_caller
from ..plain import shortcut as shortcut

PRESENCE_MS: int
LONGEST_NAP_MS: int
BARGING_NS: int
FUTEX_NS: int
ON_DISK: int

def now() -> int:
    """The clock of the page's time stamps, in nanoseconds."""

def leak(thing: object, /) -> None:
    """Keep an object from ever being finalized, also at exit."""

def take_lease(fd: int, offset: int, /) -> None:
    """Lock one byte for as long as the open file description lives. Linux only."""

def adopt_orphans() -> bool:
    """Become the parent of descendants whose own parent ends. Linux only."""

def lease_is_held(fd: int, offset: int, /) -> bool: ...
def open_pidfd(pid: int, /) -> File: ...
def setting(variable: str, /) -> str:
    """An environment variable, or `""`. `os.environ` takes as long as several system calls."""

def bell_address(number: int, /) -> bytes: ...
def open_bell(number: int, /) -> File:
    """Return a non-blocking Unix datagram socket that is bound to that address; for 0, to none."""

def remove_bell(number: int, /) -> None:
    """Remove the socket's file, if it has one."""

def ring(number: int, key: int = 0, /) -> None:
    """Wake the waiter with this key. Remove the socket's file if its process is gone."""

@final
class File:
    """Owns a descriptor. Closes it when told, when collected, or when the process exits."""

    def __new__(cls, fd: int, path: str | None = None, /) -> File: ...
    @property
    def fd(self) -> int: ...
    @property
    def closed(self) -> bool:
        """Whether `close` was called. A descriptor that others closed is just not `intact`."""
    close_at_fork: bool
    def anchor(self) -> None:
        """Map it until `close`. On Linux that keeps its flock, even if the descriptor is lost."""

    def is_on_overlay(self) -> bool: ...
    def condemn(self) -> tuple[int, bool]:
        """With the exclusive lock won: keep processes that lost their descriptor from taking it.

        Return the owner's token if it may be such a process, else 0. Also return whether the mutex
        remembers, and its last owner has not released it.
        """

    def key(self) -> tuple[int, int]:
        """The device and the inode."""

    def sweep(self) -> None:
        """With the exclusive lock won: remove the socket files that killed waiters left."""

    def link(self) -> None:
        """Give an `O_TMPFILE` its `path`. Linux only."""

    def is_deleted(self) -> bool:
        """Whether it is open, and has no name left."""

    def intact(self) -> bool:
        """Whether `fd` still refers to the same file."""

    def close(self) -> bool:
        """Close. If `path` is given and the object is over, remove its file and return true."""

class Page:
    """Methods raise `BufferError` if the page is not mapped, as in a freshly forked child."""

    file: File
    lease_file: File | None  # holds the lease where a mapping can't; goes with the mapping
    token: int  # 0 while not mapped; set once for each mapping
    @property
    def owner(self) -> object | None: ...
    def map(self, fd: int, for_lease: bool, /) -> bool:
        """Map the page. Return whether the mapping may hold a lease."""

    def in_doubt(self) -> bool:
        """Whether the file must be checked before the mutex can be taken."""

    def trust(self, trusted: bool, /) -> None:
        """End the doubt for a second, or begin it."""

    def unmap(self, force: bool, /) -> bool:
        """Unmap, unless it is held and `force` is false. Return whether it did."""

    def load(self, offset: int, /) -> int: ...
    def store(self, offset: int, value: int, /) -> None: ...
    def swap_if(self, offset: int, old: int, new: int, /) -> bool: ...
    def read(self, offset: int, size: int, /) -> bytes: ...
    def acquire_word(
        self,
        expected: int,
        flags: int,
        owner: object,
        thread_id: int,
        acquisition: object,
        result: WaitResult,
        /,
    ) -> bool:
        """Swap our token into the word. In the same step, set `owner` and `acquisition.result`."""

    def release_word(self, owner: object, abandoned: bool, /) -> bool | None:
        """Free the word and return whether WAITERS was set; `None` for the wrong owner."""

    def vacancy(self, since: int, /) -> tuple[int, int]:
        """The best slot for a waiter of this age or 0, and the `since` that is in it now.

        That is its own slot, if it began to wait in the core.
        """

    def oldest(self) -> tuple[int, int]:
        """The oldest present waiter's slot or 0, and its age in ns."""

    def occupy(self, slot: int, old: int, since: int, bell: int, /) -> bool:
        """Take the slot and report in, if its `since` is still `old`."""

    def report(self, slot: int, since: int, bell: int, doze_ms: int = 0, /) -> int | None:
        """Mark the waiter as seen and return its futex count; `None` if it lost the slot."""

    def park(
        self,
        slot: int,
        since: int,
        count: int,
        seconds: float,
        owner: object,
        thread_id: int,
        acquisition: object,
        result: WaitResult,
        /,
    ) -> bool:
        """Sleep while the slot's futex has this count. Linux only.

        If woken to a free word, `acquire_word` it, empty the slot and return true.
        """

    def pass_on(self) -> None:
        """For a waiter that leaves: it may have used up a wake-up that another one needs."""

    def hand_over(self) -> None:
        """After a release with WAITERS set: wake the oldest, and reserve for it if it is old.

        It also wakes all who doze. To wake is to end the doze, and to wake the futex, ring the
        doorbell or call `wake_here`. If the page is not mapped, this does nothing.
        """
