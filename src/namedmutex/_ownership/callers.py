"""Who is calling: a task, a green thread or a thread. And noticing when it ends."""

from __future__ import annotations

import _thread
import os
import sys
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

from .._backends import bases
from .._runtime import frames, process
from .._runtime.green import unpatched
from .._runtime.log import log
from .._values.errors import MutexError
from .._values.results import ACQUIRED
from . import stranded

if TYPE_CHECKING:
    from .local_state import LocalState

_Probe = tuple[Callable[[], Any] | tuple[object, str], Callable[[Any], Any] | None]
_SCHEDULERS = ("asyncio", "trio", "greenlet")


class Caller(bases.CallerBase):
    """Something that can own a mutex. This base class stands for the whole process."""

    __slots__ = ()
    held: set[LocalState]
    empty_blocks: dict[LocalState, int]

    def __init__(self, thread_id: int = 0, task: Any = None) -> None:
        self.held = set()
        self.task = task
        self.thread_id = thread_id
        self.is_thread = self.is_worker = self.ended = False
        self.waits = []
        self.empty_blocks = {}

    def is_over(self) -> bool:
        """Whether it will never run again, even if `finish` has not been called yet."""
        return self.ended

    def is_being_unwound(self) -> bool:
        """Whether the running code is this owner's clean-up, which another caller has to run."""
        return False

    @property
    def green(self) -> Any:
        """The green thread that it runs in, if any."""
        return None

    def needs_this_thread(self, blocking: bool) -> bool:
        """Whether it could never release while the current thread or task waits."""
        return blocking and self.thread_id == _thread.get_native_id()

    def finish(self) -> None:
        """It has ended: abandon what it holds, apart from open blocks."""
        for state in list(self.held):
            state.outlive(self)

    def warn_of_abandoning(self, label: str) -> None:
        """It has ended while it owned this mutex by hand."""

    def disown(self) -> None:
        """In a forked child: what it held is the parent's."""
        while self.held:
            state = self.held.pop()
            # Their exits run in this process too. `LocalState.expect` sees to the generators'.
            state.count_empty_blocks(self, state.blocks - len(state.generators))

    def __str__(self) -> str:
        return "this process"


class _Thread(Caller):
    """A thread in which no task or green thread is running."""

    __slots__ = ("__weakref__", "green_threads", "runs_callbacks")

    def __init__(self) -> None:
        super().__init__(_thread.get_native_id())
        self.is_thread = True
        self.is_worker = self.thread_id != threading.main_thread().native_id
        self.green_threads: weakref.WeakSet[_Scheduled] = weakref.WeakSet()
        self.runs_callbacks = False  # whether it ever used a mutex from a loop's callback

    def needs_this_thread(self, blocking: bool) -> bool:
        # Unless it works in callbacks, its next step comes after the loop has finished.
        return super().needs_this_thread(blocking or not self.runs_callbacks)

    def finish(self) -> None:
        for each in list(self.green_threads):
            each.lose_thread()
        # Otherwise it has not `ended`: others' finalizers still run after its thread-local's.
        self.ended = self.ended or any(s.lock.owner is self and s.blocks for s in list(self.held))
        super().finish()

    def __str__(self) -> str:
        return f"thread {self.thread_id}"


class _Scheduled(Caller):
    """A task, a green thread, or one inside the other."""

    stand_ins = 0  # how many others act for it; it owns until they have finished
    is_stranded = False  # whether its task was collected, or its loop closed, unfinished
    parts: Sequence[weakref.ref[Any]] = ()
    _name: str | None = None
    _green: weakref.ref[Any] | None = None

    def __init__(self, key: object, parts: tuple[Any, ...], task: Any) -> None:
        super().__init__(0, None if task is None else weakref.ref(task))
        self.key = key
        self._green = None if parts[2] is None else weakref.ref(parts[2])
        # The C core remembers these objects' addresses. No Ctrl-C can stop its own callback.
        self.parts = [
            weakref.ref(part, callback)
            for part in parts
            if part is not None
            for callback in (self._on_collected, bases.forget_caller)
        ]

    @property
    def green(self) -> Any:
        return self._green and self._green()

    def is_over(self) -> bool:
        if self.stand_ins:
            return False
        references = self.parts[::2] or [self.task]
        return self.ended or any(_has_finished(reference()) for reference in references)

    def is_being_unwound(self) -> bool:
        is_here = self.is_stranded and self.thread_id == _thread.get_native_id()
        return is_here and frames.is_closing_a_frame()

    def _on_collected(self, _: object, finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        """A task that was done would have said so. The collector closes this one next."""
        if not finalizing():
            if not self.ended and self._green is None:
                for state in self._strand():
                    stranded.close_after_collection(state)
            self.finish()

    def _strand(self) -> list[LocalState]:
        """Make the release of all that it owns an abandonment. Return what that is."""
        self.is_stranded = True
        self.thread_id = _thread.get_native_id()
        owned = [state for state in list(self.held) if state.lock.owner is self]
        for state in owned:
            state.abandoned = True
        return owned

    def lose_thread(self) -> None:
        """A green thread that is suspended when its thread ends is never unwound."""
        if not _has_finished(self.green):
            for state in self._strand():
                if not state.generators:
                    state.abandon(self)

    def _unwind(self, task: Any) -> None:
        """Run the clean-up of a task whose loop was closed, as the collector would at last."""
        if self.stand_ins:
            return
        self.stand_ins += 1  # it owns until that is done
        try:
            self._strand()
            stranded.close(task.get_coro(), str(self))
        finally:
            self.stand_ins -= 1

    def finish(self, _: object = None) -> None:
        task = self.task and self.task()
        if self.held:
            self._name = str(self)
            if not self.ended and hasattr(task, "get_loop") and _is_stranded(task):
                self._unwind(task)
        if not self.stand_ins:
            bases.forget_caller()
            if _scheduled.get(self.key) is self:
                del _scheduled[self.key]
            self.parts = []
            self.ended = True
            super().finish()

    def warn_of_abandoning(self, label: str) -> None:
        log(
            "warning",
            "%s is no longer held: %s acquired it, and ended without releasing it. To keep a "
            'mutex beyond one task or notebook cell, open it with owned_by="process".',
            label,
            str(self),
        )

    def __str__(self) -> str:
        if self.task is None:
            return f"a green thread of thread {self.thread_id}"
        if (task := self.task()) is None:
            return self._name or "a task"
        return f"task {task.get_name() if hasattr(task, 'get_name') else task.name!r}"


class _AsyncioTask(_Scheduled):
    """One outside any green thread. The C core makes these too, with only the base's fields."""


class _ThreadExit:
    """Lives in a thread-local, and so dies with its thread."""

    pid = 0  # should Ctrl-C cut __init__ short

    def __init__(self, caller: _Thread) -> None:
        self.caller = caller
        self.pid = os.getpid()

    def __del__(self, finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        if finalizing() or not self.pid:
            return
        if self.pid == os.getpid():
            bases.forget_caller()
            self.caller.finish()
        else:  # a forked child destroys the other threads' locals before any fork hook runs
            self.caller.held.clear()


PROCESS = Caller()
_local = unpatched(_thread, "_local")()
_threads: weakref.WeakValueDictionary[int, _Thread] = weakref.WeakValueDictionary()
_scheduled: dict[object, Caller] = {}
_probes: dict[str, _Probe] = {}


def _has_finished(part: Any) -> bool:
    if part is None:
        return True
    if hasattr(part, "get_loop"):
        return bool(part.done() or part.get_loop().is_closed())
    return bool(getattr(part, "dead", False))


def _is_stranded(task: Any) -> bool:
    return not task.done() and bool(task.get_loop().is_closed())


def _find_probe(scheduler: str) -> _Probe | None:
    """How to get what runs in this thread, if anything, and from that, the current task.

    We import no scheduler ourselves. One that the program has not imported can't be running.
    """
    module = sys.modules.get(scheduler)
    if module is None or scheduler in _probes:
        return _probes.get(scheduler)
    try:
        if scheduler == "asyncio":
            probe: _Probe = (module._get_running_loop, module.current_task)
            if sys.version_info < (3, 12):  # there current_task is only this, but slow
                probe = (module._get_running_loop, module.tasks._current_tasks.get)
        elif scheduler == "trio":
            library = (sys.modules["sniffio"].thread_local, "name")
            probe = (library, partial(_trio_task, module.lowlevel.current_task))
        else:
            probe = (module.getcurrent, None)
    except (AttributeError, KeyError):  # it is being imported right now
        return None
    return _probes.setdefault(scheduler, probe)


def _trio_task(current_task: Callable[[], Any], library: str) -> Any:
    try:
        return current_task() if library == "trio" else None
    except RuntimeError:
        return None


def _ask(scheduler: str) -> tuple[Any, Any]:
    if (probe := _find_probe(scheduler)) is None:
        return None, None
    running = getattr(*probe[0]) if isinstance(probe[0], tuple) else probe[0]()
    return running, None if running is None or probe[1] is None else probe[1](running)


def _whereabouts() -> tuple[Any, tuple[Any, Any, Any]]:
    loop, asyncio_task = _ask("asyncio")
    green = _ask("greenlet")[0]
    if green is not None and green.parent is None:  # the thread itself
        green = None
    return loop, (asyncio_task, _ask("trio")[1], green)


def _identify() -> Caller:
    process.notice_fork()
    loop, parts = _whereabouts()
    asyncio_task, trio_task, green = parts
    if asyncio_task is None and trio_task is None and green is None:
        thread = _this_thread()
        thread.runs_callbacks |= loop is not None
        return thread
    is_plain = green is None and trio_task is None
    key = id(asyncio_task) if is_plain else (id(asyncio_task), id(trio_task), id(green))
    caller = _scheduled.get(key)
    if caller is None or caller.is_over():
        task = trio_task if asyncio_task is None else asyncio_task
        caller = scheduled = (_AsyncioTask if is_plain else _Scheduled)(key, parts, task)
        if is_plain:
            asyncio_task.add_done_callback(scheduled.finish)
        elif green is None and asyncio_task is None:
            _watch_trio_tasks()
        elif hasattr(green, "rawlink"):  # gevent's
            green.rawlink(scheduled.finish)
        if green is not None:
            _this_thread().green_threads.add(scheduled)
        _scheduled[key] = caller
    caller.thread_id = _thread.get_native_id()  # a loop can move to another thread
    return caller


def _this_thread() -> _Thread:
    try:
        caller: _Thread = _local.exit.caller
    except AttributeError:
        known = _threads.get(_thread.get_native_id())
        if known is not None and known.held and not known.ended:
            return known  # the thread is exiting, and its locals don't last
        caller = _threads[_thread.get_native_id()] = _Thread()
        _local.exit = _ThreadExit(caller)
    return caller


def _watch_trio_tasks() -> None:
    sys.modules["trio"].lowlevel.add_instrument(_TRIO_WATCHER)  # does nothing the second time


class _TrioWatcher:
    """A trio instrument, which notices the end of a task."""

    def task_exited(self, task: object) -> None:
        caller = _scheduled.get((id(None), id(task), id(None)))
        if isinstance(caller, _Scheduled):
            caller.finish()


_TRIO_WATCHER = _TrioWatcher()


@contextmanager
def acting_as(caller: Caller) -> Iterator[None]:
    """Let the current task stand in for the one that it acquires for."""
    own = current()
    if own is caller or not isinstance(own, _Scheduled) or not isinstance(caller, _Scheduled):
        yield
        return
    caller.stand_ins += 1  # should it end meanwhile, it owns until the stand-in is done
    try:
        _scheduled[own.key] = caller
        bases.forget_caller()
        yield
    finally:
        caller.stand_ins -= 1
        _scheduled[own.key] = own
        bases.forget_caller()
        if caller.is_over():
            caller.finish()


def running_task() -> tuple[Any, Any]:
    """The current asyncio task and the current trio task. Each may be `None`."""
    return _ask("asyncio")[1], _ask("trio")[1]


@process.in_forked_child
def _own_nothing() -> None:
    if (survivor := getattr(_local, "exit", None)) is not None:
        survivor.pid = os.getpid()
        survivor.caller.thread_id = _thread.get_native_id()
    for caller in [PROCESS, *_scheduled.values(), *_threads.values()]:
        caller.disown()


bases.configure(_identify, _find_probe, _SCHEDULERS, ACQUIRED, _AsyncioTask, _scheduled, MutexError)
current: Callable[[], Caller] = bases.current_caller
