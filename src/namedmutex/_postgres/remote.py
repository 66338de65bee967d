"""What a lock across a network offers, beyond the interface of every backend."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from .._backends.interface import Acquisition
from .._values.results import Owner
from .reply import Reply


class Attempt(Protocol):
    """A try whose answer is on its way."""

    def outcome(self) -> bool | None:
        """The answer, or `None` until it has come. If it is yes, the acquisition is fulfilled."""

    def leave(self) -> None:
        """Stop asking. If the acquisition is not fulfilled, the mutex stays as it was."""


class RemoteHold:
    """One ownership of a `RemoteLock`."""

    __slots__ = ("fence", "lost", "released")

    def __init__(self, fence: int) -> None:
        self.fence = fence
        self.lost: str | None = None  # why
        self.released: Reply[None] | None = None  # set by `release`; once done, `lost` is final


class RemoteLock:
    """The base of a `Lock` that lives across a network, where it can be lost.

    Its `enqueue`, `release` and queue entries never wait for the network. An owner that has lost
    it stays the `owner` until it releases, and so still keeps out the rest of its process.
    """

    owner: object | None
    hold: RemoteHold | None  # the owner's
    watchers: list[Any]  # for the front end; any thread calls each of them after a loss
    companions: Sequence[Any] = ()  # locks whose handles a forked child gets back with this one's

    def attempt(
        self, acquisition: Acquisition, wake: Callable[[], None], barge: bool, final: bool
    ) -> Attempt:
        """Begin a `try_acquire`. If it is `final`, a waiter that is gone is no reason to say no."""
        raise NotImplementedError

    def ask_owner(self) -> Reply[Owner | None]:
        """Begin a `describe_owner`."""
        raise NotImplementedError

    def fileno(self) -> int:
        """While it is held: the socket whose end frees it. A forked child closes that number."""
        raise NotImplementedError

    def flush(self) -> None:
        """Wait until the other end has heard of every release and close so far, or is gone."""
        raise NotImplementedError
