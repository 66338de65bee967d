"""One object in this process: its mapping, its lease, and the rules for changing its word."""

from __future__ import annotations

import errno
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from ...._runtime import process
from ...._runtime.log import log
from ...._values.errors import AccessDeniedError, InvalidHandleError, MutexError
from ...._values.results import ABANDONED as WAS_ABANDONED
from ...._values.results import ACQUIRED, Owner
from ...interface import Acquisition
from .. import _core
from ..files import lifetime
from ..system import has_linux_features, translate
from ..waiting.waiters import PageQueueEntry
from . import layout, liveness
from .layout import ABANDONED, TOKEN, WAITERS, WORD

_REOPEN = os.O_RDWR | os.O_NONBLOCK | os.O_NOCTTY
_OUT_OF_RESOURCES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)
_PATIENCE = 5.0
_DELETED = (
    "The file of %s (%s) was deleted while in use, so processes that open the name now get "
    "another mutex. Restart all that use it. To prevent this, set RemoveIPC=no in logind.conf, "
    "or NAMEDMUTEX_DIR to a directory that nothing cleans."
)


class PageLock(_core.Page):
    """The `Lock` of this backend."""

    __slots__ = (
        "entries",
        "handles",
        "identity",
        "label",
        "linux_features",
        "on_idle",
        "path",
        "state",
        "was_deleted",
    )

    def __init__(self, file: _core.File, path: str | None, identity: bytes, label: str) -> None:
        self.file = file  # closed while an owner has no handle left
        self.linux_features = has_linux_features()
        self.path = path
        self.identity = identity
        self.label = label
        self.handles = 0
        self.on_idle: Callable[[], None] | None = None  # what to do after that owner's release
        self.state: Any = None
        self.entries: dict[int, PageQueueEntry] = {}
        self.was_deleted = False

    # --- Becoming able to own

    def attach(self) -> int:
        """Map the page and choose a token, unless this process has done so. Return the token."""
        return self.token or process.exclusively(self.attach_now)

    def attach_now(self) -> int:
        """The same for a caller that is inside `exclusively`."""
        if self.token:
            return self.token
        self.open_file()
        self.entries.clear()
        try:
            # A mapping keeps its open file description alive, with that description's locks.
            # So it needs one of its own: that makes the lease, and lets the handle's lock go.
            own = self._reopen()
            try:
                if self.map((own or self.file).fd, self.linux_features and own is not None) and own:
                    self._lease(own)
            finally:
                if own is not None:
                    own.close()
        except OSError as error:
            self.unmap(True)
            raise translate(error, f"map {self.label}") from error
        if not self.linux_features:
            lifetime.postdate(self.file)  # last, because mapping a file counts as an access
        if not self.token:
            self.token = liveness.plain_token()
        return self.token

    def _reopen(self) -> _core.File | None:
        file = None if self.path is None else self._open_if_same(self.path, os.O_NOFOLLOW)
        if (
            file is None and self.linux_features
        ):  # slower, but it needs no name and no right to the folder
            return self._open_if_same(f"/proc/self/fd/{self.file.fd}", 0)
        return file

    def _open_if_same(self, path: str, flags: int) -> _core.File | None:
        try:
            file = _core.File(os.open(path, _REOPEN | flags))
        except OSError as error:
            if error.errno in _OUT_OF_RESOURCES:
                raise
            return None
        return file if file.key() == self.file.key() else None

    def _lease(self, mapped: _core.File) -> None:
        """Set a leased token, if a lease can be had that others will see.

        A signal handler may attach at any point in here. Then its mapping and its token count.
        """
        if liveness.mapping_holds_lease(self.file):
            if not (token := self._take_lease(mapped, False)):
                return
            mapped.close()
            if _core.lease_is_held(self.file.fd, liveness.lease_offset(token)) or self.token:
                self.token = token
                return
            liveness.lost_a_lease.add(self.file.key()[0])
        if (kept := self._open_lease_file()) and (token := self._take_lease(kept, True)):
            # Others would take our mapping for that of a dead owner that had our pid.
            word = self.load(WORD)
            while word & liveness.LEASED and liveness.is_our_place(word) and not self.token:
                self.swap_if(WORD, word, word & WAITERS | ABANDONED)
                word = self.load(WORD)
            if not self.token:
                self.lease_file, self.token = kept, token

    def _open_lease_file(self) -> _core.File | None:
        if (file := self._reopen()) is not None:
            file.close_at_fork = True
        return file

    def _take_lease(self, file: _core.File, by_descriptor: bool) -> int:
        """Return its token, or 0."""
        for _ in range(64):
            serial = self.load(layout.SERIAL)
            token = liveness.leased_token(serial, by_descriptor)
            # Taking a dead owner's token would bring it back to life.
            if self.swap_if(layout.SERIAL, serial, serial + 1) and self.load(WORD) & TOKEN != token:
                with suppress(OSError):
                    _core.take_lease(file.fd, liveness.lease_offset(token))
                    return token
        return 0

    # --- Keeping the file

    def closed_error(self) -> InvalidHandleError:
        return InvalidHandleError(f"The handle of {self.label} is closed.")

    def use_file(self, file: _core.File) -> None:
        """Make a joined file this process's handle."""
        if self.linux_features and self.path is not None:
            try:
                file.anchor()
            except OSError as error:
                raise translate(error, f"map {self.label}") from error
        self.file = file

    def open_file(self) -> _core.File:
        """The file, opened again if its descriptor was closed behind our back."""
        if not self.file.intact():
            self._recover()
        return self.file

    def check_file(self) -> None:
        """Mend or report what has happened to the file. Then the mutex may be taken again."""
        if self.path is not None:
            if not self.file.intact() or (self.lease_file and not self.lease_file.intact()):
                self._recover()
            self.report_if_deleted()
        self.trust(True)

    def report_if_deleted(self) -> None:
        """Say so, once, if a cleaner has deleted the file."""
        is_published = self.path is not None and self.handles
        if is_published and not self.was_deleted and self.file.is_deleted():
            self.was_deleted = True
            process.unguarded(partial(log, "error", _DELETED, self.label, self.path))

    def _recover(self) -> None:
        try:
            lifetime.patiently(
                self._replace_lost_files, _PATIENCE, lambda: f"removing {self.label}"
            )
        except MutexError:
            raise
        except OSError as error:
            raise translate(error, f"reopen {self.label}") from error

    def _replace_lost_files(self) -> None:
        if self.file.closed:
            raise self.closed_error()
        if not self.file.intact():
            if self.path is None:
                raise self._lost_error("it has no name to open it by")
            self.trust(False)
            try:
                file = lifetime.rejoin(self.path, self.file.key(), self.identity)
            except (AccessDeniedError, PermissionError):
                raise self._lost_error("this user may not open its file") from None
            if file is None:
                raise self._lost_error("its file has been removed since")
            self.use_file(file)
        is_lost = self.token and self.lease_file and not self.lease_file.intact()
        if is_lost and (kept := self._open_lease_file()):
            with suppress(BlockingIOError):  # a copy of the lost descriptor still holds it
                _core.take_lease(kept.fd, liveness.lease_offset(self.token))
                self.lease_file = kept

    def _lost_error(self, reason: str) -> InvalidHandleError:
        return InvalidHandleError(
            f"Other code closed the file descriptor of {self.label}, and {reason}. "
            "In a daemon, create the mutex after closing descriptors."
        )

    # --- Taking

    def try_acquire(self, acquisition: Acquisition, barge: bool) -> bool:
        self.attach()
        try:
            return self.acquire_if_free(acquisition, 0, barge, 0)
        except BufferError:
            raise self.closed_error() from None

    def enqueue(
        self, acquisition: Acquisition, wake: Callable[[], None], since: float, parks: bool
    ) -> PageQueueEntry:
        return PageQueueEntry(self, acquisition, wake, since, parks)

    def acquire_if_free(self, acquisition: Acquisition, slot: int, barge: bool, flags: int) -> bool:
        """Acquire if the word is free for the waiter in `slot`, or if its owner is dead.

        `flags` is `WAITERS` if the caller is queued, and otherwise 0.
        """
        while self.owner is None:
            word = self.load(WORD)
            if word & TOKEN:
                # psutil is slow, so of those who wait, only the oldest asks it.
                leave_to_another = flags and not word & liveness.LEASED
                if leave_to_another and self.oldest()[0] not in (0, slot):
                    return False
                if self._is_alive(word & TOKEN):
                    return False
            elif word & WAITERS and not barge and self._is_reserved(slot):
                return False
            result = WAS_ABANDONED if word & (TOKEN | ABANDONED) else ACQUIRED
            # Comparing with the word that was judged is what lets only one take over.
            if self.acquire_word(
                word, word | flags, acquisition.owner, acquisition.thread_id, acquisition, result
            ):
                return True
            if self.in_doubt():
                self.check_file()
        return False

    def _is_alive(self, token: int) -> bool:
        if token == self.token:
            return True
        if self.path is None and not self.file.intact():  # lost for good, so no lease shows
            return liveness.process_is_alive(token)
        return liveness.is_alive(token, self.open_file())

    def _is_reserved(self, own_slot: int) -> bool:
        for _ in range(layout.SIZE // layout.SLOT.size):
            slot, age = self.oldest()
            if not slot or slot == own_slot or age < _core.BARGING_NS:
                break
            since, bell = self.load(slot), self.load(slot + layout.SLOT_BELL)
            token = self.load(slot + layout.SLOT_TOKEN) & TOKEN
            if (own_slot and not token & liveness.LEASED) or self._is_alive(token):
                return True
            _core.remove_bell(bell)  # a ring would not, while a newborn child has the socket too
            self.swap_if(slot, since, 0)
            self.hand_over()
        return False

    # --- Giving

    def release(self, owner: object, abandoned: bool) -> bool:
        had_waiters = self.release_word(owner, abandoned)
        if had_waiters:
            self.hand_over()
        if self.on_idle is not None:
            process.exclusively_later(self.on_idle)
        return had_waiters is not None

    def wake_here(self, bell: int, key: int) -> None:
        """The core calls this in place of a ring, for a waiter of this process."""
        entry = self.entries.get(key)
        if entry is not None and (source := entry.source) and source.number == bell:
            entry.wake()
        else:
            _core.ring(bell, key)

    # --- Looking

    def _live_token(self) -> int:
        token = self.load(WORD) & TOKEN
        while token and not self._is_alive(token):
            # It may have released and left just now, and another may own the mutex.
            judged, token = token, self.load(WORD) & TOKEN
            if token == judged:
                return 0
        return token

    def locked(self) -> bool:
        self.attach()
        try:
            return bool(self._live_token())
        except BufferError:
            raise self.closed_error() from None

    def describe_owner(self) -> Owner | None:
        self.attach()
        try:
            token = self._live_token()
            noted, thread, since = map(
                self.load, (layout.NOTE_TOKEN, layout.NOTE_THREAD, layout.NOTE_SINCE)
            )
        except BufferError:
            raise self.closed_error() from None
        return describe(token, noted, thread, since) if token else None


def describe(token: int, noted_token: int, thread: int, since: int) -> Owner:
    """The owner with this token. The notes count only if they are about it."""
    pid = liveness.visible_pid(token)
    if noted_token == token:
        owner = Owner(pid, thread if pid and thread else None, max(_core.now() - since, 0) / 1e9)
    else:
        owner = Owner(pid)
    return process.describe_owner(*owner[:3]) if liveness.proc_is_ours() else owner
