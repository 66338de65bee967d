"""One kernel mutex in this process: which thread owns it, and for whom.

    owner  thread  owed
    None    0       no    Free, or another process's.
    None    set     no    Offered to a waiter.
    set     set     no    Held. The kernel's count is 1, whatever the owner's depth.
    None    set     yes   Given up, but only `thread` can tell the kernel.

`thread` is the owner's own thread where that is sure to outlast it: on the main thread, and
for a thread outside a generator. Otherwise it is a keeper.

Python switches threads and runs signal handlers only at calls and loops. So the lines that test
and set without a call are indivisible, and `(code,) = starmap(wait, ...)` is a native wait whose
result no Ctrl-C can drop: the call is made by the unpacking.
"""

from __future__ import annotations

import atexit
import ctypes
import os
import sys
import threading
from _thread import get_native_id, interrupt_main
from collections.abc import Callable
from functools import partial
from itertools import starmap
from time import time_ns
from types import FrameType
from typing import Any
from weakref import WeakSet

from ..._runtime import process
from ..._runtime.log import log
from ..._values.access import SYNCHRONIZE
from ..._values.errors import DeadlockError, InvalidHandleError, MutexError
from ..._values.names import GLOBAL, LOCAL, Name
from ..._values.results import ABANDONED, ACQUIRED, Owner
from ..interface import Acquisition
from ..plain import QuickLock
from . import api, keeper, memory, objects
from .api import WAIT_ABANDONED, ReleaseMutex, WaitForMultipleObjects, WaitForSingleObject
from .companions import LEAVING, PID, SINCE, THREAD, Link
from .keeper import MAIN, Keeper
from .waiters import BaseQueueEntry, KeptQueueEntry, ParkedQueueEntry

_PID = os.getpid()
_REOPENING = SYNCHRONIZE | api.MUTANT_QUERY_STATE


class KernelLock(QuickLock):
    """The `Lock` of this backend."""

    __slots__ = (
        "__weakref__",
        "_python_thread",
        "entries",
        "family",
        "handles",
        "keeper",
        "label",
        "link",
        "name",
        "noted_in",
        "owed",
        "owner",
        "record",
        "record_path",
        "state",
        "tainted",
        "thread",
    )

    def __init__(self, name: Name, label: str, family: WeakSet[KernelLock]) -> None:
        self.name = name
        self.label = label
        self.family = family
        self.link: Link | None = None  # while there are handles
        self.handles: set[int] = set()  # their ids
        self.state: Any = None
        self.owner: object | None = None
        self.thread = 0
        self.keeper: Keeper | None = None
        self.owed = False
        self.tainted = False  # whether the next owner must be told of an abandonment
        self.record_path: str | None = None
        self.record: memory.Record | None = None  # if the mutex remembers
        self.noted_in: memory.Record | None = None  # the same, once the owner has set it
        self.entries: dict[BaseQueueEntry, None] = {}
        self._python_thread: threading.Thread | None = None

    def open_link(self) -> Link:
        if (link := self.link) is None:
            raise InvalidHandleError(f"The handle of {self.label} is closed.")
        return link

    # --- Taking

    def acquire_quickly(self, owner: Any, is_block: bool, frame: FrameType | None) -> bool:
        link, me = self.link, get_native_id()
        if self.thread or link is None or (me != MAIN and keeper.may_move(owner, is_block, frame)):
            return False
        (code,) = starmap(WaitForMultipleObjects, link.quick_try)
        if code & ~WAIT_ABANDONED != 1:
            return False
        self.owner = owner
        self.thread = me
        self.keeper = None
        if me != MAIN:
            self._python_thread = threading.current_thread()
        record = self.record
        if code != 1 or (record is not None and record.is_unreleased):  # for the slow path
            self.tainted = True
            self.release(owner, True)
            return False
        if record is not None:
            record.is_unreleased = True
            self.noted_in = record
        notes = link.notes
        notes[PID] = _PID
        notes[THREAD] = me
        notes[SINCE] = time_ns()
        notes[LEAVING] = 0
        return True

    def try_acquire(self, acquisition: Acquisition, barge: bool) -> bool:
        link, owner = self.open_link(), acquisition.owner
        if self.owed:
            if (by := self.keeper) is None:
                self.settle()
            else:
                by.tell(self.settle)
            # The main thread may never come back, but it can't end and so set the mutex free.
            # At exit the same goes for a keeper.
            lender = by.id if by is not None and sys.is_finalizing() else MAIN
            if self.owed and self.thread == lender:
                acquisition.result = ABANDONED if self.tainted else ACQUIRED
                self.owner, self.owed, self.tainted = owner, False, False
                self.begin(acquisition, link)
                return True
        if self.owner is not None:
            return False
        if keeper.is_needed(acquisition):
            by = keeper.first()
            return by.call(partial(self._try, acquisition, link, by))
        return self._try(acquisition, link, None)

    def _try(self, acquisition: Acquisition, link: Link, by: Keeper | None) -> bool:
        owner, me = acquisition.owner, get_native_id()
        had_leaver = link.notes[LEAVING] != 0  # another process may see it out before we look again
        if self.thread == me:  # the kernel would let it in a second time
            return False
        (code,) = starmap(WaitForSingleObject, ((link.mutex, 0),))
        if code == api.WAIT_TIMEOUT:
            return (link.await_leaver() or had_leaver) and self._try(acquisition, link, by)
        if code == api.WAIT_FAILED:
            raise api.error(f"wait for {self.label}")
        acquisition.result = ABANDONED if code else ACQUIRED
        self.owner, self.thread, self.keeper, self.owed = owner, me, by, False
        self.begin(acquisition, link)
        return True

    def begin(self, acquisition: Acquisition, link: Link) -> None:
        """Finish an acquisition. Wherever this is interrupted, no abandonment is lost."""
        self.tainted = False
        if self.keeper is None and self.thread != MAIN:
            self._python_thread = threading.current_thread()
        if link.is_flagged():
            acquisition.result = ABANDONED
            api.ResetEvent(link.flag)
        if self.record is None and acquisition.result is ABANDONED and self.record_path:
            # The dead owner may have asked to remember, and its news is not to be told twice.
            self.use_record(memory.find(self.record_path))
        if (record := self.record) is not None:
            if record.is_unreleased and record is not self.noted_in:
                acquisition.result = ABANDONED
            record.is_unreleased = True
            self.noted_in = record
        link.notes[:] = _PID, acquisition.thread_id, time_ns(), 0

    def enqueue(
        self, acquisition: Acquisition, wake: Callable[[], None], since: float, parks: bool
    ) -> ParkedQueueEntry | KeptQueueEntry:
        if keeper.is_running_this():
            raise DeadlockError(
                f"A finalizer can't wait for {self.label} here, on the thread that releases others."
            )
        if parks and not keeper.is_needed(acquisition):
            return ParkedQueueEntry(self, acquisition, wake)
        return KeptQueueEntry(self, acquisition, wake)

    # --- Giving

    def release(self, owner: object, abandoned: bool) -> bool:
        link, me = self.link, get_native_id()
        if not (abandoned or self.tainted) and self.thread == me and link and self.handles:
            if self.owner is not owner:
                return False
            if self.noted_in is not None:
                self.noted_in.is_unreleased = False
            self.owner = self.noted_in = None
            self.thread = link.notes[PID] = 0
            ReleaseMutex(link.mutex)
            return True
        return self._release_slowly(owner, abandoned, me)

    def _release_slowly(self, owner: object, abandoned: bool, me: int) -> bool:
        is_ending = abandoned and self.thread == me != MAIN and self._thread_is_ending()
        if self.owner is not owner:
            return False
        self.owner, self.owed = None, True
        self.tainted |= abandoned
        if self.noted_in is not None:
            self.noted_in.is_unreleased = self.tainted
            self.noted_in = None
        if is_ending:  # leave it to the kernel, which tells native programs too
            if (link := self.link) is not None:
                link.notes[:] = 0, 0, time_ns(), me
            self._drop_spare_link()
            return True
        try:
            self._hand_back(me)
        except BaseException:
            self._hand_back(me)
            raise
        return True

    def _thread_is_ending(self) -> bool:
        # A thread that C started lives on after Python has forgotten it.
        thread = self._python_thread
        is_pythons = thread is not None and type(thread).__name__ != "_DummyThread"
        return self.keeper is None and is_pythons and thread not in threading.enumerate()

    def _hand_back(self, me: int) -> None:
        by = self.keeper
        if by is not None:
            by.tell(self.settle)
        elif self.thread == me:
            self.settle()
        elif self.thread == MAIN:
            _owed_by_main.add(self)
            _add_pending_call(_settle_on_main, None)
            for entry in list(self.entries):
                entry.wake()

    def settle(self, link: Link | None = None) -> None:
        """Make the native release that this thread owes, if it owes one."""
        if not self.owed or self.thread != get_native_id():
            return
        try:
            link, me = link or self.link or self._reopen(), get_native_id()
        except MutexError as error:
            log("error", "%s It stays owned until this process has a handle again, or ends.", error)
            return
        if link is not None and self._may_have_ended():
            state = objects.state_of(link.mutex)
            if state is not None and not state.by_this_thread:  # it only has that thread's id
                link = None
        if not self.owed or self.thread != me:
            return
        tainted, self.tainted, self.owed, self.thread = self.tainted, False, False, 0
        if link is None:
            return
        link.notes[PID] = 0
        try:
            if tainted:
                api.SetEvent(link.flag)
        finally:
            ReleaseMutex(link.mutex)
        self._drop_spare_link()

    def _may_have_ended(self) -> bool:
        """Whether the kernel may have made the release that is owed, at the end of `thread`."""
        return self.owed and self.keeper is None and self.thread != MAIN

    # --- Remembering

    def use_record(self, record: memory.Record | None) -> None:
        """Remember from now on, if there is a record. An ownership that has begun counts too."""
        if record is None or self.record is not None:
            return
        _remembering.add(self)
        self.record = record
        if self.owner is not None and not record.is_unreleased:
            record.is_unreleased = True
            self.noted_in = record

    def drop_record(self) -> None:
        """Close the record. The last to do so deletes it, unless it has news."""
        if self.record is not None and self.record_path is not None:
            self.record = None
            memory.remove_if_unused(self.record_path)

    # --- Without handles

    def _open_again(self) -> api.Owned:
        return api.OpenMutexW(_REOPENING, False, self.name.text)  # type: ignore[no-any-return]

    def _reopen(self) -> Link | None:
        """A link to the object that this process owns, if that still exists."""
        for entry in list(self.entries):
            if (link := entry.link) is not None:
                return link
        if not (handle := self._open_again()):
            if api.last_error() in (2, 6):
                return None
            raise api.error(f"reopen {self.label} to release it")
        link = Link(handle, _REOPENING, self.name).complete(None, self.label)
        return link if self.owns(link) else None

    def owns(self, link: Link) -> bool:
        """Whether this is the object that the process owned when it closed its last handle."""
        ask = partial(objects.state_of, link.mutex)
        state = ask() if self.keeper is None else self.keeper.call(ask)
        if state is not None:
            if not state.owned or self.keeper is not None or self.thread == get_native_id():
                return state.by_this_thread
            if state.owner is not None:
                return state.owner == (_PID, self.thread)
        return bool(link.notes[PID] == _PID)

    def unlink(self) -> None:
        """If the last handle has closed, let the kernel destroy the object unless others use it."""
        if self.handles or (self.thread and self.owner is not None and self.record is not None):
            return  # a mutex that remembers lasts for as long as it is owned
        if self.thread and self.link is not None:
            # A private namespace may be closed by then.
            again = self._open_again() if self.name.scope in (LOCAL, GLOBAL) else None
            if not again or not api.CompareObjectHandles(again, self.link.mutex):
                return  # it could never be released, so it stays open until it is
            del again
        self.link = None
        self.drop_record()
        if self.owner is not None and not self._open_again() and api.last_error() == 2:
            self.disown()

    def disown(self) -> None:
        """The object was destroyed, and the ownership with it."""
        self.owner, self.thread, self.owed = None, 0, False
        self.family.discard(self)

    def _drop_spare_link(self) -> None:
        if not self.handles and self.link is not None:
            process.exclusively_later(self.unlink)

    # --- Looking

    def _look(self, link: Link) -> tuple[bool, objects.State | None]:
        if self.owner is not None or (self.owed and not self._may_have_ended()):
            return not self.owed, None
        link.await_leaver()
        if (state := objects.state_of(link.mutex)) is not None:
            return state.owned, state
        return bool(link.noted_pid() or self._is_taken(link)), None

    def _is_taken(self, link: Link) -> bool:
        """Find out by trying, for want of the right to ask."""
        if not link.access & SYNCHRONIZE:
            return False
        (code,) = starmap(WaitForSingleObject, ((link.mutex, 0),))
        if code & ~WAIT_ABANDONED:
            return True
        try:
            if code:
                api.SetEvent(link.flag)
        finally:
            ReleaseMutex(link.mutex)
        return False

    def locked(self) -> bool:
        return self._look(self.open_link())[0]

    def describe_owner(self) -> Owner | None:
        link = self.open_link()
        owned, state = self._look(link)
        return link.describe_owner(state) if owned else None


_remembering: WeakSet[KernelLock] = WeakSet()


@atexit.register
def _drop_records() -> None:
    for lock in list(_remembering):
        if lock.owner is None:
            lock.drop_record()


_owed_by_main: set[KernelLock] = set()
_PendingCall = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
_add_pending_call = ctypes.PYFUNCTYPE(ctypes.c_int, _PendingCall, ctypes.c_void_p)(
    ("Py_AddPendingCall", ctypes.pythonapi)
)


def _settle_all(_: object) -> int:
    """The interpreter calls this on the main thread, as soon as that runs any Python code."""
    try:
        while _owed_by_main:
            (lock,) = starmap(_owed_by_main.pop, ((),))
            try:
                lock.settle()
            except KeyboardInterrupt:
                lock.settle()
                raise
    except KeyboardInterrupt:  # ctypes would swallow it, so it is raised again after the return
        _add_pending_call(_settle_on_main, None)
        (_,) = starmap(interrupt_main, ((),))
    return 0


_settle_on_main = _PendingCall(_settle_all)
