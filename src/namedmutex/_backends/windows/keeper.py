"""Keepers: threads that wait for, own and release mutexes on behalf of others.

The kernel's owner is a thread, and a task can neither block its thread nor count on it to last.
A keeper lives as long as the process. It waits for up to 63 mutexes and its bell, so that no
wait delays a release, and it owns any number.
"""

from __future__ import annotations

import _thread
import sys
import threading
import time
from collections import deque
from collections.abc import Callable
from opcode import opmap
from types import FrameType
from typing import TYPE_CHECKING, Any, TypeVar

from ..._runtime.frames import is_generator
from ..._runtime.green import is_patched, unpatched
from ..._runtime.log import log
from ..._values.errors import MutexError
from ..interface import Acquisition
from . import api

if TYPE_CHECKING:
    from .lock import KernelLock
    from .waiters import KeptQueueEntry

T = TypeVar("T")
CAPACITY = 63
MAIN = threading.main_thread().native_id
OFFER_SECONDS = 0.05  # how long a waiter whose loop is blocked may keep the others waiting
# The instruction that calls `__enter__`, or from Python 3.14 on, the one before that call.
_WITH, _WITH_OFFSET = (
    (opmap["BEFORE_WITH"], 0) if sys.version_info < (3, 14) else (opmap["LOAD_SPECIAL"], 2)
)

# Whatever a keeper does sends its waits to the back of the kernel's queues. A wait to which that
# keeps happening moves up a tier, where only such waits come, and so less is going on.
_tiers: dict[int, list[Keeper]] = {}
_hiring = _thread.RLock()


def _new_latch() -> _thread.LockType:
    """A lock that is taken. Even under gevent, waiting for it blocks the real thread."""
    latch: _thread.LockType = unpatched(_thread, "allocate_lock")()
    latch.acquire()
    return latch


class _Job:
    """A call that a keeper makes for another thread, and its result."""

    __slots__ = ("done", "error", "function", "latch", "result")

    def __init__(self, function: Callable[[], Any]) -> None:
        self.function = function
        self.result: list[Any] = []
        self.error: BaseException | None = None
        self.done = False
        self.latch = _new_latch()

    def run(self) -> None:
        try:
            self.result.append(self.function())
        except BaseException as error:
            self.error = error
        del self.function  # it may refer to a handle, which must close when its user says so
        self.done = True
        self.latch.release()


class Keeper:
    """One keeper thread, with its jobs and the waits that it serves."""

    def __init__(self) -> None:
        self.seats: set[KeptQueueEntry] = set()
        self.id = 0
        self.rounds = 0  # how often it has begun to wait
        self._bell = api.new_bell()
        self._jobs: deque[_Job] = deque()
        # Only the keeper's own thread touches these two.
        self._queues: dict[KernelLock, dict[KeptQueueEntry, None]] = {}
        self._offers: dict[KeptQueueEntry, float] = {}
        hirer, started = _thread.get_native_id(), _new_latch()
        if is_patched():
            unpatched(_thread, "start_new_thread")(self._run, (hirer, started))
        else:
            threading.Thread(None, self._run, "namedmutex", (hirer, started), daemon=True).start()
        started.acquire()
        if self.id == hirer:
            raise MutexError("This wait needs a real thread, and `threading` is patched.", 50)

    # --- For any thread

    def call(self, function: Callable[[], T]) -> T:
        """Run a short function on the keeper. Not even Ctrl-C returns before it has run."""
        if _thread.get_native_id() == self.id:
            return function()
        _check_running()
        job = _Job(function)
        try:
            self._jobs.append(job)
            api.SetEvent(self._bell)
            job.latch.acquire()
        except BaseException:
            api.SetEvent(self._bell)
            while not job.done:
                time.sleep(0.001)
            raise
        if job.error is not None:
            raise job.error
        return job.result.pop()  # type: ignore[no-any-return]

    def post(self, function: Callable[[], object]) -> None:
        self._jobs.append(_Job(function))
        api.SetEvent(self._bell)

    def tell(self, function: Callable[[], object]) -> None:
        """Like `call`, but safe in finalizers: they run on keepers too, and after those stop."""
        if sys.is_finalizing():  # woken now, it would end, and set free all that it owns
            return
        if is_running_this():
            self.post(function)
        else:
            self.call(function)

    # --- On the keeper

    def watch(self, entry: KeptQueueEntry) -> None:
        self._queues.setdefault(entry.lock, {})[entry] = None

    def withdraw(self, entry: KeptQueueEntry) -> None:
        self.unwatch(entry)
        self._offers.pop(entry, None)
        entry.decline()
        entry.link = None

    def unwatch(self, entry: KeptQueueEntry) -> bool:
        """Return whether it was still waiting."""
        queue = self._queues.get(entry.lock, {})
        was_waiting = entry in queue
        queue.pop(entry, None)
        if not queue:
            self._queues.pop(entry.lock, None)
        self.seats.discard(entry)
        return was_waiting

    def _run(self, hirer: int, started: _thread.LockType) -> None:
        self.id = _thread.get_native_id()
        started.release()
        while self.id != hirer:
            try:
                self._run_jobs()
                self._wait(self._expire_offers())
            except BaseException as error:  # its end would set free all that it owns
                log("error", "A keeper thread goes on after %r.", error)
                time.sleep(0.01)

    def _run_jobs(self) -> None:
        while self._jobs:
            self._jobs.popleft().run()

    def _expire_offers(self) -> int:
        """Return the milliseconds until the next one expires."""
        now = time.monotonic()
        for entry, deadline in list(self._offers.items()):
            if entry.offer is not None and deadline > now:
                return api.milliseconds(deadline - now)
            del self._offers[entry]
            entry.expire()
        return api.INFINITE

    def _wait(self, milliseconds: int) -> None:
        # A wait for a mutex that this thread owns would succeed at once.
        firsts = (next(iter(q)) for lock, q in self._queues.items() if lock.thread != self.id)
        watched = list(firsts)
        numbers = [entry.number for entry in watched] + [self._bell.value]
        handles = (api.HANDLE * len(numbers))(*numbers)
        self.rounds += 1
        code = api.WaitForMultipleObjects(len(numbers), handles, False, milliseconds)
        if code == api.WAIT_FAILED:
            failure = api.last_error()
            for entry in watched:
                self.unwatch(entry)
                entry.fail(failure)
        elif (index := code & ~api.WAIT_ABANDONED) < len(watched):
            entry = watched[index]
            self.unwatch(entry)
            self._offers[entry] = time.monotonic() + OFFER_SECONDS
            entry.propose(self, code >= api.WAIT_ABANDONED)


def _check_running() -> None:
    if sys.is_finalizing():
        raise MutexError("This needs a keeper thread, and Python is shutting down.", 1115)


def is_running_this() -> bool:
    """Whether a keeper is the current thread, as it can be for a finalizer."""
    me = _thread.get_native_id()
    return any(keeper.id == me for pool in list(_tiers.values()) for keeper in pool)


def _keeper(tier: int, index: int) -> Keeper:
    _check_running()
    pool = _tiers.setdefault(tier, [])
    if index == len(pool):
        with _hiring:
            if index == len(pool):
                pool.append(Keeper())
    return pool[index]


def is_needed(acquisition: Acquisition) -> bool:
    """Whether the owner could outlive the calling thread, or release from another one."""
    if sys.is_finalizing():  # only this thread is left, and it lasts as long as the process
        return False
    if not acquisition.thread_id:
        return True
    return _thread.get_native_id() != MAIN and may_move(
        acquisition.owner, acquisition.is_block, acquisition.frame
    )


def may_move(owner: Any, is_block: bool, frame: FrameType | None) -> bool:
    """Whether the release may come from another thread, or after this one has ended."""
    if owner.task is not None or (is_block and not _exits_on_this_thread(frame)):
        return True
    # gevent reports its green threads' ends. A bare one's end may never be noticed by its thread.
    greenlet = None if "gevent.monkey" in sys.modules else sys.modules.get("greenlet")
    return greenlet is not None and greenlet.getcurrent().parent is not None


def _exits_on_this_thread(frame: FrameType | None) -> bool:
    """Whether this is a `with` statement outside a generator, and not a call of `__enter__`."""
    if frame is None or is_generator(frame):
        return False
    return frame.f_code.co_code[frame.f_lasti - _WITH_OFFSET] == _WITH


def first() -> Keeper:
    return _keeper(0, 0)


def seat(entry: KeptQueueEntry, tier: int) -> Keeper:
    """Find a keeper that has room for one more wait."""
    index = 0
    while True:
        keeper = entry.keeper = _keeper(tier, index)
        keeper.seats.add(entry)
        if len(keeper.seats) <= CAPACITY:
            return keeper
        keeper.seats.discard(entry)
        index += 1
