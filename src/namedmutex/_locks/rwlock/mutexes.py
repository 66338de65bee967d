"""The mutexes of one read-write lock. Their names and roles are a stored format.

| Part      | Who owns it                                                                         |
|-----------|-------------------------------------------------------------------------------------|
| `writer`  | The one writer that is inside, or is next. Other writers queue here.                |
| `door`    | That writer, until it leaves. Or a reader, for the moment in which it takes a seat. |
| `data`    | The writer while it is inside. Readers only look at it, so they can't abandon it.   |
| `seat1`…  | A process while any of its tasks or threads read.                                   |

The seats form a binary tree: below seat n are seats 2n and 2n + 1. A reading process goes down
from seat 1 until it finds a free one, and keeps a handle of each seat on the way. A mutex exists
while it has a handle, so a writer finds every reader by opening the seats from the top.
"""

from __future__ import annotations

from functools import cached_property

from ..._backends.interface import Request
from ..._objects.opening import backend_for
from ..._objects.parts import part_name
from ..._ownership.handle import Options
from ..._values import names
from ..._values.access import MAXIMUM_ALLOWED
from ..._values.errors import AccessDeniedError, MutexNotFoundError
from ..._waiting.strategy import LOCAL
from .. import context, sharing
from ..mutex import NamedMutex

WRITER, DOOR, DATA, SEAT = "writer", "door", "data", "seat"
FIRST_SEAT = 1


def seats_below(number: int) -> tuple[int, int]:
    return 2 * number, 2 * number + 1


def _open(request: Request, whole: names.Name, part: str, options: Options) -> NamedMutex:
    name = names.parse(part_name("rwlock", whole, part), [whole.scope])
    with sharing.namespace_of(request):
        mutex = NamedMutex._connect(request._replace(name=name, access=MAXIMUM_ALLOWED), options)
    mutex._handle.name = whole.text  # for messages, and for the lock's pickle
    return mutex


class _QuickTry(context.LockContext):
    """A mutex's fast path alone: `_acquire` is false unless it was free and not abandoned."""

    __slots__ = ()

    def __init__(self, mutex: NamedMutex) -> None:
        self._handle, self._timeout = mutex._handle, 0.0

    def _acquire_slow(self, *_: object) -> bool:  # type: ignore[override]
        return False


class Mutexes:
    """Handles of the three fixed parts, and the way to open a seat."""

    def __init__(
        self, name: names.Name, writer: NamedMutex, door: NamedMutex, data: NamedMutex
    ) -> None:
        self.name = name
        self.label = names.label(name)
        self.writer, self.door, self.data = self.fixed = writer, door, data
        self.quick_door = _QuickTry(door)
        self.strategy = door._strategy
        location = None if self.strategy is LOCAL else self._seat_request.location
        self.is_unreleased = backend_for(location)[0].is_unreleased

    @classmethod
    def open(cls, request: Request, options: Options) -> Mutexes:
        """Only `data` gets the options, because only its abandonment means something."""
        name, request, opened = request.name, request._replace(remember=False), []
        assert name is not None
        try:
            for part in (WRITER, DOOR, DATA):
                opened += [_open(request, name, part, options if part == DATA else Options())]
            return cls(name, *opened)
        except BaseException:
            for mutex in opened:
                mutex.close()
            raise

    @cached_property
    def _seat_request(self) -> Request:
        """A seat grants what the door does, whoever makes it."""
        request = self.door._handle.require_open().recipe()
        descriptor = request.descriptor and request.descriptor._replace(owner=None)
        return request._replace(descriptor=descriptor, lazy=False)

    def open_seat(self, number: int, create: bool = True) -> NamedMutex:
        request = self._seat_request._replace(create=create)
        try:
            return _open(request, self.name, f"{SEAT}{number}", Options())
        except AccessDeniedError as error:
            raise AccessDeniedError(
                f"{error} The lock opens files while it is used. If this process has changed its "
                "user, open the lock after that."
            ) from None

    def find_seat(self, number: int) -> NamedMutex | None:
        """A handle of this seat, or `None` if nobody is on it or below it."""
        with sharing.namespace_of(self._seat_request):  # its absence must not pass for the seat's
            try:
                return self.open_seat(number, create=False)
            except MutexNotFoundError:
                return None

    def is_dirty(self) -> bool:
        """For the owner of the door: whether the last writer failed to leave cleanly."""
        return self.is_unreleased(self.data._handle.state.lock)

    def close(self) -> None:
        for mutex in self.fixed:
            mutex.close()
