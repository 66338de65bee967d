"""Who owns an object in this process, and how deeply."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from types import FrameType
from typing import Any, cast

from .._backends import bases
from .._backends.interface import BackendHandle, Lock
from .._runtime import frames, process
from .._values.results import ACQUIRED
from . import dropped_generators
from .acquisition import Acquisition
from .callers import PROCESS, Caller
from .lines import Lines


class LocalState(bases.LocalStateBase):
    """One mutex in this process. All of its handles share this.

    The owner is `lock.owner`: the backend sets it in the same step as it acquires. The owner has
    `reentries + 1` levels. `blocks` of them are open blocks, and the others were acquired by hand.
    An open block keeps the mutex even after its owner has ended, and whoever runs its exit
    releases it. `_backends/plain.py` describes the other fields.

    Python switches threads and runs signal handlers only at calls and loops, so the lines here
    that test and set without a call are indivisible.
    """

    __slots__ = ("acquiring_frames", "emptied", "hooks", "kept_open")
    lock: Lock
    lines: Lines

    def __init__(self, lock: Lock) -> None:
        self.lock = lock
        self.lines = Lines()
        self.generators = []
        self.context = self.releaser = None
        self.reentries = self.blocks = self.empty_blocks = self.late_releases = 0
        self.emptied: tuple[FrameType, ...] = ()  # generators whose blocks are empty
        self.acquiring_frames: tuple[FrameType, ...] = ()  # see `_is_late`
        self.abandoned = self.has_hooks = False
        self.hooks: tuple[Callable[[LocalState], None], ...] = ()
        self.kept_open: BackendHandle | None = None

    @staticmethod
    def of(lock: Lock) -> LocalState:
        state = LocalState(lock) if lock.state is None else lock.state
        if lock.state is None:  # unless another thread was faster
            lock.state = state
        return cast(LocalState, lock.state)

    # --- Who owns it

    def is_owned_by(self, caller: Caller) -> bool:
        """Whether the running code counts as the owner, and so may acquire again."""
        owner: Any = self.lock.owner
        if owner is None or owner is PROCESS or caller is PROCESS:
            return owner is caller
        if owner is caller and (not self.blocks or frames.is_entered(self.context)):
            return True
        if self.generators and frames.is_called_from(self.generators):
            return True
        return bool(owner.is_being_unwound())

    def living_owner(self) -> Caller | None:
        """The owner, if it is in this process. If it has ended, the mutex is abandoned here."""
        owner: Any = self.lock.owner
        if owner is not None and owner.is_over():
            owner.finish()
            self.outlive(owner)
        return cast("Caller | None", self.lock.owner)

    def outlive(self, owner: Caller) -> None:
        """The owner has ended. Abandon what it holds, unless a block is open."""
        if self.lock.owner is not owner:
            owner.held.discard(self)
        elif self.releaser is not None:
            return  # its last block is exiting on another thread
        elif not self.blocks:
            self.late_releases += self.reentries + 1
            self.abandon(owner)
            owner.warn_of_abandoning(self.lock.label)
        elif self.blocks == sum(map(frames.was_discarded, list(self.generators))):
            self.abandon(owner)  # no exit will ever run
        elif self.generators:
            dropped_generators.watch(self, renew=False)

    # --- Acquiring

    def expect(self, caller: Caller) -> None:
        """Call this before each attempt, so that the caller's end can find what it acquired."""
        caller.held.add(self)
        if self.lock.owner is None:  # a fork or a destruction leaves these behind
            self.reentries = self.blocks = 0
            self.abandoned = False
            if self.generators:
                stale, self.generators = self.generators, []
                self._note_emptied(*stale)

    def reenter(self, acquisition: Acquisition) -> bool:
        """Add a level if the caller owns the mutex already."""
        owner, caller = self.lock.owner, acquisition.owner
        if owner is PROCESS or not self.is_owned_by(caller):
            return False
        if self.lock.owner is not owner or self.releaser not in (None, caller):
            return False  # another thread has run the exit of its last block meanwhile
        self.reentries += 1
        acquisition.nested = True
        acquisition.result = ACQUIRED
        return True

    def accept(self, acquisition: Acquisition) -> None:
        """Count an acquisition that has succeeded."""
        if not acquisition.nested:
            acquisition.owner.held.add(self)
            self.acquiring_frames = ()
            self.releaser = None
        self.acquiring_frames += acquisition.stack
        if acquisition.is_block:
            self.note_block(acquisition.owner, acquisition.frame)
            self.blocks += 1
            acquisition.is_open = True

    def note_block(self, caller: Caller, frame: FrameType | None) -> None:
        """Note what `is_owned_by` needs to know of a block that is about to open."""
        if not self.blocks:
            self.context = weakref.ref(frames.current_context()) if caller.is_thread else None
        if frame is not None and frames.is_generator(frame):
            self.generators.append(frame)
            if caller.is_worker and frames.is_in_a_job():
                dropped_generators.watch(self)

    def undo(self, acquisition: Acquisition) -> None:
        """Undo a success. Its caller was never told, so an abandonment stays for the next."""
        owner: Any = self.lock.owner
        if acquisition.result is None:
            self.forget(acquisition.owner)
        elif not acquisition.nested:
            self.release_all(acquisition.owner, acquisition.result.abandoned)
        elif owner is not None:
            if acquisition.is_open:
                self.forget_generator(acquisition.frame)
            self._drop_level(owner, acquisition.owner, acquisition.is_open)
        acquisition.result = None
        acquisition.nested = acquisition.is_open = False

    # --- Releasing

    def release(self, caller: Caller) -> bool:
        """Release a level by hand. Return false if the caller has none."""
        if self._is_late(caller):
            self.late_releases -= 1
            return True
        owner: Any = self.lock.owner
        has_level_by_hand = owner is caller and self.reentries >= self.blocks
        if not has_level_by_hand and not self.is_owned_by(caller):
            return False
        if self.reentries >= self.blocks:
            return self._drop_level(owner, caller, False)
        if len(self.generators) == self.blocks:
            self._note_emptied(self.generators.pop())
        else:
            self.count_empty_blocks(caller, 1)
        return self._drop_level(owner, caller, True)

    def _is_late(self, caller: Caller) -> bool:
        """Whether this is the `finally` of an owner that has ended, and has abandoned by now.

        Whoever drops its generator runs that, and may be the next owner. So until each abandoned
        level is accounted for, owners note the frames from which they acquire by hand.
        """
        if not self.late_releases or caller is PROCESS:
            return False
        owner: Any = self.lock.owner
        if owner is not None and owner.is_being_unwound():
            return False
        return frames.is_closing_none_of((*self.acquiring_frames, *self.generators))

    def exit_block(self, caller: Caller, frame: FrameType | None, failed: bool = False) -> bool:
        """Release a block's level, whoever entered it. Return false if there is none.

        If the block has `failed`, the last release will leave the mutex abandoned.
        """
        if frame not in self.generators:
            if frame in self.emptied:
                self._forget_emptied(frame)
                return self.reentries >= self.blocks and self._exit_by_hand(caller, failed)
            if caller.empty_blocks.get(self):
                self.count_empty_blocks(caller, -1)
                if self.lock.owner is not caller:
                    return False
                if self.blocks:  # this may be their exit, and the empty block's is still to come
                    self.count_empty_blocks(caller, 1)
        owner: Any = self.lock.owner
        if owner is None or (owner is PROCESS) != (caller is PROCESS):
            return False
        if not self.blocks:  # acquired by hand, as before `ExitStack.push`
            return self._exit_by_hand(caller, failed)
        self.abandoned |= failed
        self.forget_generator(frame)
        return self._drop_level(owner, caller, True)

    def _exit_by_hand(self, caller: Caller, failed: bool) -> bool:
        if failed and self.is_owned_by(caller):
            self.abandoned = True
        return self.release(caller)

    # --- Empty blocks. They are open, but have lost their level to `release()` or to a fork.
    # Their exits must not release another owner's.

    def count_empty_blocks(self, caller: Caller, change: int) -> None:
        """Outside a generator, the exit is run by the caller that entered."""
        self.empty_blocks += change
        if total := caller.empty_blocks.pop(self, 0) + change:
            caller.empty_blocks[self] = total

    def _note_emptied(self, *generators: FrameType) -> None:
        self.empty_blocks += len(generators)
        self.emptied += generators

    def _forget_emptied(self, frame: FrameType | None) -> None:
        index = self.emptied.index(frame)
        self.emptied = self.emptied[:index] + self.emptied[index + 1 :]
        self.empty_blocks -= 1

    def refill_blocks(self, caller: Caller, count: int, generators: list[FrameType]) -> None:
        """Give empty blocks the levels that their owner has acquired again by hand."""
        if count:
            self.note_block(caller, None)
            self.blocks, self.generators = count, generators
            self.count_empty_blocks(caller, len(generators) - count)
            for frame in generators:
                self._forget_emptied(frame)

    # --- The last steps of a release

    def forget_generator(self, frame: FrameType | None) -> None:
        if frame is not None and frame in self.generators:
            self.generators.remove(frame)

    def _drop_level(self, owner: Caller, caller: Caller, is_block: bool) -> bool:
        if self.lock.owner is not owner:
            return False
        self.blocks -= is_block
        del self.generators[self.blocks :]
        if self.reentries:
            self.reentries -= 1
            if owner.ended:
                self.outlive(owner)
            return True
        self.releaser, abandoned = caller, self.abandoned
        try:
            return self.release_all(owner, abandoned)
        except BaseException:
            if owner is caller is not PROCESS:  # anyone else's may be a new ownership by now
                self.release_all(owner, abandoned)
            raise
        finally:
            if self.releaser is caller:
                self.releaser = None

    def abandon(self, owner: Caller) -> None:
        self.release_all(owner, True)

    def release_all(self, owner: Caller, abandoned: bool) -> bool:
        """Release, at any depth."""
        if self.lock.owner is owner:
            abandoned, self.abandoned = abandoned or self.abandoned, False
            self.reentries = self.blocks = 0
            self.acquiring_frames = ()
            del self.generators[:]
        released = self.lock.release(owner, abandoned)
        self.forget(owner)
        if self.has_hooks:
            self.run_hooks()
        return released

    def forget(self, caller: Caller) -> None:
        """Undo `expect`, unless the caller owns the mutex."""
        if self.lock.owner is not caller:
            caller.held.discard(self)

    # --- After the release

    def on_release(self, hook: Callable[[LocalState], None]) -> None:
        """Call this once, after the next release."""
        if hook not in self.hooks:
            self.hooks += (hook,)
        self.has_hooks = True

    def run_hooks(self) -> None:
        hooks, self.hooks, self.has_hooks = self.hooks, (), False
        for hook in hooks:
            hook(self)

    def drop(self, backend_handle: BackendHandle) -> None:
        """Close a backend's handle. While the mutex is owned, one stays, to keep it alive."""
        if self.kept_open is not None and self.kept_open is not backend_handle:
            backend_handle.close()
        else:
            self.kept_open = backend_handle
            self._close_kept()

    def _close_kept_later(self) -> None:
        process.exclusively_later(self._close_kept)

    def _close_kept(self) -> None:
        if (kept := self.kept_open) is not None:
            # Before the test, because the owner may be releasing right now.
            self.on_release(LocalState._close_kept_later)
            if self.lock.owner is None:
                self.kept_open = None
                kept.close()
