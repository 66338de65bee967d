"""The waiter table, and one waiter's place in it.

A waiter is *present* while it keeps reporting in. One that is killed, stopped or on a blocked
loop falls silent, and soon nobody waits for it any more. Behind an owner that takes long, a
waiter may *doze*: it dates its report ahead, and the release wakes it and takes that date back.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, NamedTuple

from ...._values.results import ACQUIRED
from ...interface import Acquisition
from .. import _core
from ..page import liveness
from ..page.layout import NOTE_SINCE, SIZE, SLOT, SLOT_BELL, SLOTS, TOKEN, WAITERS, WORD
from . import doorbell

if TYPE_CHECKING:
    from ..page.lock import PageLock

_EMPTY = bytes(SIZE - SLOTS)
SHORT_TICK, LONG_TICK = 0.004, 0.045  # seconds; the long one must keep a waiter present
_CROWD_TICK = 0.4  # without a slot; hundreds of waiters on the long tick would fill a core
_DOZE_NS = 100_000_000
_CHECK_FILE_NS = 1_000_000_000


class Waiter(NamedTuple):
    """A filled slot, as it was read."""

    slot: int
    since: int
    token: int
    bell: int
    present: bool


def _silence(seen: int) -> int:
    """Milliseconds since a waiter's report; negative while it dozes."""
    return (_core.now() // 1_000_000 - seen + 2**31) % 2**32 - 2**31


def read_table(table: bytes) -> Iterator[Waiter]:
    """The filled slots."""
    if table == _EMPTY:
        return
    for index, (since, token, bell, seen, _) in enumerate(SLOT.iter_unpack(table)):
        if since:
            silence = _silence(seen)
            present = -_core.LONGEST_NAP_MS - _core.PRESENCE_MS <= silence <= _core.PRESENCE_MS
            yield Waiter(SLOTS + index * SLOT.size, since, token, bell, present)


def sweep(table: bytes) -> None:
    """Remove the socket files that killed waiters left."""
    for waiter in read_table(table):
        if waiter.bell & _core.ON_DISK:
            _core.ring(waiter.bell)


class PageQueueEntry:
    """The `QueueEntry` of this backend: one waiter's slot and doorbell."""

    __slots__ = (
        "_acquisition",
        "_check_at",
        "_count",
        "_lock",
        "_parks",
        "_since",
        "_slot",
        "_token",
        "_watched",
        "source",
        "wake",
    )

    def __init__(
        self,
        lock: "PageLock",
        acquisition: Acquisition,
        wake: Callable[[], None],
        since: float,
        parks: bool,
    ) -> None:
        self._lock = lock
        self._acquisition = acquisition
        self.wake = wake
        # Also this waiter's key, in the table and at its doorbell.
        self._since = acquisition.place or _core.now() - int((time.monotonic() - since) * 1e9)
        self._parks = parks and lock.linux_features
        self._check_at = _CHECK_FILE_NS
        self._token = self._slot = self._count = self._watched = 0
        self.source: doorbell.Doorbell | None = None

    def poll(self) -> float | None:
        try:
            return self._poll()
        except BufferError:
            raise self._lock.closed_error() from None

    def _poll(self) -> float | None:
        lock = self._lock
        # A waiter that is woken for its turn should not spend time on reporting first.
        if self._slot and self._token == lock.token and self._try():
            return None
        if self._token != lock.attach():  # the first call, or the first in a forked child
            self._token, self._slot, self._watched, self.source = lock.token, 0, 0, None
            while lock.entries.setdefault(self._since, self) is not self:
                self._since += 1
        waited = _core.now() - self._since
        self._parks = self._parks and waited < _core.FUTEX_NS
        self._report()
        while True:
            if self._try():
                return None
            word = lock.load(WORD)
            if word & WAITERS or (word & TOKEN and lock.swap_if(WORD, word, word | WAITERS)):
                break
            if lock.owner is not None:  # and yet the word is free: the page was overwritten
                break
        if waited >= self._check_at:
            self._check_at = waited + _CHECK_FILE_NS
            lock.check_file()
        if not self._slot:
            return min(max(waited / 2e9, SHORT_TICK), _CROWD_TICK)
        if not word & TOKEN:
            return self._until_reservation_lapses()
        if waited >= _core.FUTEX_NS:
            self._watch(word & TOKEN)
        if waited >= _DOZE_NS and (nap := self._doze(word & TOKEN, waited)):
            return nap
        # Short waits look often, because a ring can't cross into another network namespace.
        return min(max(waited / 2e9, SHORT_TICK), LONG_TICK)

    def _until_reservation_lapses(self) -> float:
        """The mutex is kept for an older waiter, which may never come."""
        slot = self._lock.oldest()[0]
        if not slot or slot == self._slot:
            return 0.001
        seen = SLOT.unpack(self._lock.read(slot, SLOT.size))[3]
        left = _core.PRESENCE_MS - _silence(seen)
        return min(max(left + 1, 1) / 1000, LONG_TICK)

    def _doze(self, token: int, waited: int) -> float:
        """How long to doze, or 0. It takes a doorbell, and a pidfd if the owner can die."""
        lock, bell = self._lock, self.source
        held = min(waited, _core.now() - lock.load(NOTE_SINCE))
        if held < _DOZE_NS or bell is None or not (token == self._token or bell.is_watching(token)):
            return 0
        nap_ms = min(held // 2_000_000, _core.LONGEST_NAP_MS)
        if lock.report(self._slot, self._since, bell.number, nap_ms) is None:
            return 0
        if lock.load(WORD) != token | WAITERS:  # the release came first, and saw no doze
            lock.report(self._slot, self._since, bell.number)
            return 0
        return nap_ms / 1000

    def _try(self) -> bool:
        return self._lock.acquire_if_free(self._acquisition, self._slot, False, WAITERS)

    def _report(self) -> None:
        lock = self._lock
        if self.source is not None and not self.source.is_open():
            self.source, self._watched = None, 0
        opening = self.source is None and not self._parks
        if opening:
            with suppress(OSError):  # out of descriptors, perhaps
                self.source = doorbell.of_this_thread(lock.linux_features)
        bell = 0 if self.source is None else self.source.number
        count = lock.report(self._slot, self._since, bell) if self._slot else None
        if count is None and self._occupy_slot(bell):
            count = lock.report(self._slot, self._since, bell)
        self._count = count or 0
        if opening and count is None and bell & _core.ON_DISK:
            self.source = None  # no table would name its file
        elif opening and self.source is not None:
            with suppress(OSError):  # last, so that others can find its file if we are killed
                self.source.add(self._since, self._rung)

    def _rung(self) -> None:
        self.wake()
        # A busy loop needs another turn to run the task. Until then, keep the reservation.
        if self._slot and self.source is not None and self._token == self._lock.token:
            try:  # noqa: SIM105 - this is on the hand-over path
                self._lock.report(self._slot, self._since, self.source.number)
            except BufferError:
                pass

    def _occupy_slot(self, bell: int) -> bool:
        """An empty slot, else a long silent waiter's, else a younger one's."""
        lock = self._lock
        while True:
            self._slot, since = lock.vacancy(self._since)  # so that `leave` finds it after Ctrl-C
            if not self._slot:
                return False
            if since and (theirs := lock.load(self._slot + SLOT_BELL)) & _core.ON_DISK:
                _core.ring(theirs)  # to remove its file, should it be dead
            if lock.occupy(self._slot, since, self._since, bell):
                return True

    def _watch(self, token: int) -> None:
        if self.source is None or token == self._watched:
            return
        self.source.unwatch(self._since, self._watched)
        self._watched = token
        if token != self._token and (pid := liveness.visible_pid(token)):
            with suppress(OSError):
                self.source.watch(self._since, token, pid)

    def park(self, seconds: float) -> bool:
        if not self._parks or not self._slot:
            return False
        lock, acquisition, since = self._lock, self._acquisition, self._since
        owner, thread = acquisition.owner, acquisition.thread_id
        try:
            if lock.park(
                self._slot, since, self._count, seconds, owner, thread, acquisition, ACQUIRED
            ):
                del lock.entries[since]
        except BufferError:
            pass
        return True

    def leave(self) -> None:
        lock = self._lock
        if lock.entries.get(self._since) is self:
            del lock.entries[self._since]
        if self.source is not None:
            self.source.unwatch(self._since, self._watched)
            self.source.remove(self._since)
            self.source = None
        if self._slot and self._token == lock.token:
            try:
                lock.swap_if(self._slot, self._since, 0)
                if lock.owner is not self._acquisition.owner:
                    lock.pass_on()
            except BufferError:
                pass
        self._slot = 0
