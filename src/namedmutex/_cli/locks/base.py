"""What `run` asks of each lock that it holds."""

from __future__ import annotations

from abc import ABC, abstractmethod

from ..._ownership.handle import Handle
from ..._values.results import Owner, WaitResult


class Lock(ABC):
    """One open lock, which is acquired at most once."""

    @abstractmethod
    def acquire(self, timeout: float | None) -> WaitResult: ...

    @abstractmethod
    def release(self, abandoned: bool) -> None:
        """Give it up, if it is held."""

    @abstractmethod
    def close(self) -> None: ...

    def holders(self) -> list[Owner]:
        """Whom an acquire would wait for, as far as that is known."""
        return []

    # --- While it is held

    def variables(self) -> dict[str, str]:
        """What the command finds in its environment."""
        return {}

    def handles(self) -> list[Handle]:
        """The mutexes by which it is held, which must outlast a killed wrapper."""
        return []

    def descriptors(self) -> list[int]:
        """The same for locks that belong to a file descriptor."""
        return []

    def check(self) -> None:
        """Raise `MutexLostError` if it is held no longer."""
        for handle in self.handles():
            if handle.strategy.is_lost(handle):
                handle.strategy.fence(handle)  # raises, with the cause
