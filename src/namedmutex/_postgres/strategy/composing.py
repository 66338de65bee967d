"""Telling of a loss in a block that does not itself own the mutexes that it depends on."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable, Sequence
from types import FrameType
from typing import Any

from ..._ownership.callers import Caller
from ..._ownership.handle import Handle
from . import bodies, holding


class RemoteBlock:
    """A block that depends on these mutexes, and is told if they are lost."""

    def __init__(self, handles: Sequence[Handle]) -> None:
        self._holds = holding._holds(handles)
        self._body: bodies.Body | None = None

    def check(self) -> None:
        holding._report(self._holds, None)

    def cancel_on_loss(self, caller: Caller, frame: FrameType | None) -> None:
        locks: list[Any] = [handle.state.lock for handle, _ in self._holds]
        self._body = bodies.begin(caller, [(lock, lock.owner) for lock in locks], frame)

    def _release(
        self, release: Callable[[], None], error: BaseException | None
    ) -> BaseException | None:
        """Return the error, unless it is the cancellation that a loss has caused."""
        try:
            return None if self._body is not None and self._body.end(error) else error
        finally:
            release()

    def exit(self, release: Callable[[], None], error: BaseException | None) -> None:
        error = self._release(release, error)
        if error is None or isinstance(error, Exception):
            for receipt in holding._receipts(self._holds):
                receipt.result()
        holding._report(self._holds, error)

    def exit_async(
        self, release: Callable[[], None], error: BaseException | None
    ) -> Awaitable[None]:
        return self._confirm(self._release(release, error))

    async def _confirm(self, error: BaseException | None) -> None:
        if error is None:  # otherwise a cancellation here could replace the error
            await holding._until_done(holding._receipts(self._holds), math.inf)
        holding._report(self._holds, error)
