"""`KeyedMutex`: one mutex for each key, of which only those in recent use stay open."""

from __future__ import annotations

import os
import sys
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from types import FrameType
from typing import TYPE_CHECKING, Any

from .._backends.interface import Request
from .._objects import namespaces
from .._objects.locations import Location, is_url, parse_location
from .._objects.opening import request_to_create
from .._ownership.handle import Options, OwnedBy
from .._security import Security
from .._values import keys, names
from .._values.access import Access
from .._values.errors import MutexError
from .._values.mistakes import refuses_with
from .._values.names import Name
from .._values.results import WaitResult
from .._waiting.algorithm import check_timeout
from .._waiting.background import Job
from .context import Hold
from .mutex import NamedMutex

if TYPE_CHECKING:
    from uuid import UUID

    Key = str | int | UUID
else:
    Key = object  # importing uuid would slow every start

MOST_IDLE = 128


def _text_of(key: object) -> str:
    """By the base class's method, so that an enum's member is the same key as its value."""
    if isinstance(key, str):
        return str.__str__(key)
    if isinstance(key, int) and not isinstance(key, bool):
        return int.__repr__(key)
    if (uuid := sys.modules.get("uuid")) and isinstance(key, uuid.UUID):
        return str(uuid.UUID.__str__(key))
    raise TypeError(f"A key must be a str, an int or a UUID, not {type(key).__name__}")


def _repair(on_abandoned: Callable[[Any], object], key: Key, _: NamedMutex) -> object:
    """Pickles of a key's mutex name this function."""
    return on_abandoned(key)


@refuses_with("A KeyedMutex is no context manager. Write `{with} keyed.hold(key):`.")
class KeyedMutex:
    """One mutex for each key, named `prefix/key`. The constructor opens nothing.

    A key is a `str`, an `int` or a `UUID`. `42` and `"42"` are one key.

    Args:
        prefix: The start of each name. It may begin with `Global\\`.
        location: As for `NamedMutex`, and so are `security`, `owned_by` and `abandon_on_error`.
        on_abandoned: Called with the key, once it is held, if its last owner died inside.
        remember: Report a death even if nobody else had that key's mutex open.
    """

    def __init__(
        self,
        prefix: str,
        *,
        location: Location = None,
        security: Security = None,
        owned_by: OwnedBy = "caller",
        on_abandoned: Callable[[Any], object] | None = None,
        remember: bool = True,
        abandon_on_error: bool = False,
    ) -> None:
        if not isinstance(prefix, str):
            raise TypeError(f"prefix must be a str, not {type(prefix).__name__}")
        self._prefix = names.parse(prefix, namespaces.aliases())
        keys.check_prefix(self._prefix)
        where = parse_location(location)
        # Keys open at any time, and must not follow a change of the working directory.
        self._location = where if where is None or is_url(where) else os.path.abspath(where)
        self._security = security
        self._request: Request | None = None  # what the keys have in common
        self._options = Options(owned_by, on_abandoned, remember, abandon_on_error).check()
        # By type too: True equals 1, and a handle's repair knows the key as it was given.
        # A handle that is dropped from here closes once no hold refers to it.
        self._recent: OrderedDict[tuple[type, Key], NamedMutex] = OrderedDict()

    def hold(self, key: Key, timeout: float | None = None) -> Hold:
        """Hold a key's mutex in a `with` or `async with` block, or during a decorated function.

        If `timeout` seconds pass first, `MutexTimeoutError` is raised and the body is skipped.
        They include the time to open the mutex.
        """
        entry = type(key), key
        try:
            self._recent.move_to_end(entry)
            mutex = self._recent[entry]
        except (KeyError, TypeError):
            pass
        else:
            return mutex.hold(timeout)
        return _OpeningHold(self, key, timeout)

    def mutex(self, key: Key) -> NamedMutex:
        """A new handle of a key's mutex, as for `hold_all`. It opens at once, like `NamedMutex`."""
        return self._open(key, self._name_of(key), keep=False)

    def close(self) -> None:
        """Close the idle handles. Open blocks go on, and the next `hold` opens its key again."""
        self._recent = OrderedDict()  # `clear` would corrupt it if another thread adds a key

    def _name_of(self, key: Key) -> Name:
        return keys.name_of_key(self._prefix, _text_of(key))

    def _open(self, key: Key, name: Name, *, keep: bool = True, patient: bool = True) -> NamedMutex:
        options = self._options
        if options.on_abandoned is not None:
            options = options._replace(on_abandoned=partial(_repair, options.on_abandoned, key))
        if self._request is None:  # not in the constructor, since it may look up accounts
            self._request = request_to_create(
                self._prefix.text, Access.MAXIMUM_ALLOWED, self._location, self._security
            )
        mutex = NamedMutex._connect(self._request._replace(name=name, patient=patient), options)
        if keep:
            self._recent[type(key), key] = mutex
            if len(self._recent) > MOST_IDLE:
                with suppress(KeyError):  # another thread has called `close`
                    self._recent.popitem(last=False)
        return mutex

    def __reduce__(self) -> tuple[Any, ...]:
        places: dict[str, Any] = {"location": self._location, "security": self._security}
        return partial(type(self), **places, **self._options._asdict()), (self._prefix.text,)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._prefix.text!r}, {len(self._recent)} keys kept open>"


class _OpeningHold(Hold):
    """The hold of a key that was not open. It gets its handle when it is first entered."""

    __slots__ = ("_key", "_keyed", "_name")

    def __init__(self, keyed: KeyedMutex, key: Key, timeout: float | None) -> None:
        self._keyed, self._key, self._name = keyed, key, keyed._name_of(key)
        self._timeout = check_timeout(timeout)

    def __enter__(self) -> WaitResult:
        timeout = self._timeout
        if not self._open_at_once():
            began = time.monotonic()
            self._use(self._open_in_background().wait(timeout))
            timeout = self._left_since(began)
        return self._mutex.hold(timeout)._enter_slow(sys._getframe().f_back)

    if not TYPE_CHECKING:  # they know it as a coroutine function

        def __aenter__(self):
            return self._enter_async(sys._getframe().f_back)

    def _enter_async(self, frame: FrameType | None) -> Awaitable[WaitResult]:
        if self._open_at_once():
            return self._mutex.hold(self._timeout)._aenter_slow(frame)
        return self._open_and_enter(frame)

    async def _open_and_enter(self, frame: FrameType | None) -> WaitResult:
        began = time.monotonic()
        self._use(await self._open_in_background().wait_async(self._timeout))
        return await self._mutex.hold(self._left_since(began))._aenter_slow(frame)

    def _open_at_once(self) -> bool:
        """Get the handle, unless that means waiting for a server or for another process."""
        if hasattr(self, "_mutex"):
            return True
        keyed = self._keyed
        mutex = keyed._recent.get((type(self._key), self._key))
        if mutex is None and not is_url(keyed._location):
            with suppress(MutexError):  # one that lasts is raised by the patient attempt
                mutex = keyed._open(self._key, self._name, patient=False)
        if mutex is not None:
            self._use(mutex)
        return mutex is not None

    def _open_in_background(self) -> Job[NamedMutex]:
        return Job.shared(
            (self._keyed, type(self._key), self._key),
            partial(self._keyed._open, self._key, self._name),
            f"{names.label(self._name)} to open",
        )

    def _use(self, mutex: NamedMutex) -> None:
        self._handle = mutex._handle
        self._mutex = mutex

    def _left_since(self, began: float) -> float | None:
        """Never 0 for a real timeout: a try waits as long as a server takes to answer."""
        return self._timeout and max(0.001, self._timeout - (time.monotonic() - began))

    def __reduce__(self) -> tuple[Any, ...]:
        return self._keyed.hold, (self._key, self._timeout)
