"""The tasks of one loop that wait for one mutex. Only the first joins the backend's queue."""

from __future__ import annotations

import _thread
from collections import OrderedDict
from typing import Any, Protocol

from .._runtime import process
from .acquisition import Acquisition


class Wakeable(Protocol):
    """A waiting task or thread."""

    line: Any  # which one it joins: as a rule, its event loop

    def wake(self) -> None: ...
    def step_up(self) -> None: ...


class Line(OrderedDict[Acquisition, Wakeable]):
    """The waiting tasks of one loop, in the order of their arrival."""

    thread_id = 0
    timer: Any = None  # a weak reference; see `_waiting/following.py`

    def wake_first(self) -> None:
        """Any thread may call this."""
        for sleeper in self.values():  # no other thread runs between its `iter` and its `next`
            sleeper.wake()
            return


class Lines(dict[Any, Line]):
    """One mutex's lines, by event loop. A line exists only while somebody stands in it."""

    __slots__ = ()

    def has(self, loop: object) -> bool:
        for other in list(self):
            if other is not loop and hasattr(other, "is_closed") and other.is_closed():
                self._close(other)  # its tasks will never run again
        return loop in self

    def has_one_in(self, thread_id: int) -> bool:
        return thread_id in [line.thread_id for line in list(self.values())]

    def join(self, acquisition: Acquisition, sleeper: Wakeable) -> Line:
        _in_use[id(self)] = self
        if (line := self.get(sleeper.line)) is None:
            line = self[sleeper.line] = Line()
            line.thread_id = _thread.get_native_id()
        line[acquisition] = sleeper
        return line

    def is_first(self, acquisition: Acquisition, loop: object) -> bool:
        return next(iter(self.get(loop, ())), acquisition) is acquisition

    def leave(self, acquisition: Acquisition, loop: object) -> None:
        """If it was the first, tell the next."""
        if (line := self.get(loop)) is None:
            return
        was_first = acquisition not in line or next(iter(line)) is acquisition
        line.pop(acquisition, None)
        if not line:
            self._close(loop)
        elif was_first:
            next(iter(line.values())).step_up()

    def _close(self, loop: object) -> None:
        key = id(self)
        self.pop(loop, None)
        if not self:
            _in_use.pop(key, None)


_in_use: dict[int, Lines] = {}


@process.in_forked_child
def _forget_the_parents_tasks() -> None:
    while _in_use:
        _in_use.popitem()[1].clear()
