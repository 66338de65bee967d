"""The objects that go with a mutex, to say what the kernel can't. Native programs ignore them.

Their names are the mutex's prefix, `namedmutex.1.`, a hash of the rest of its name, and:

    .abandoned  An event, set when an owner has ended but its thread has not.
    .notes      A page of hints about the owner: four 64-bit numbers.
    .waiters    An event that is never set. Each waiter has a handle of it, so a kill is counted.

Every release must be able to share them, so neither names nor layout can change. Exclusion
never depends on them.
"""

from __future__ import annotations

import ctypes
import time
from hashlib import blake2b
from typing import Any

from ..._runtime import process
from ..._runtime.log import log
from ..._values.access import SYNCHRONIZE, Access, Descriptor
from ..._values.names import Name, label, utf16
from ..._values.results import Owner
from . import api, objects, security

PID, THREAD, SINCE, LEAVING = range(4)  # SINCE is time.time_ns(); LEAVING is an ending thread
Notes = ctypes.c_uint64 * 4
_PAGE = 4096
_MANUAL_RESET = 1
_EVENT_USE = SYNCHRONIZE | 0x2
_PAGE_READWRITE, _MAP_READ_WRITE = 0x4, 0x6
_THREAD_EXIT = 1.0  # seconds


def stem_of(leaf: str) -> str:
    return f"namedmutex.1.{blake2b(utf16(leaf), digest_size=16).hexdigest()}"


class Link:
    """This process's own handle of a mutex, and the companions. All close with this object."""

    # They close in this order: the companions first, or a new mutex of the name could find them.
    __slots__ = (
        "_event",
        "_mapping",
        "_stem",
        "_view",
        "access",
        "flag",
        "mutex",
        "notes",
        "quick_try",
    )

    def __init__(
        self, handle: api.Owned, access: int, name: Name, earlier: Link | None = None
    ) -> None:
        """An `earlier` link passes on its companions, whose names may lead nowhere by now."""
        self._view: Any = None
        self._stem = f"{name.scope}\\{stem_of(name.leaf)}"
        self.access = access
        self.notes: Any = Notes()
        event, mapping = (earlier._event, earlier._mapping) if earlier else (None, None)
        stem = self._stem
        self._event: Any = event or api.OpenEventW(_EVENT_USE, False, f"{stem}.abandoned")
        self._mapping: Any = mapping or api.OpenFileMappingW(
            _MAP_READ_WRITE, False, f"{stem}.notes"
        )
        self.flag: api.Owned = self._event  # or, for want of it, one of this process's own
        self.mutex = api.duplicate(handle, access)
        if not self.mutex:
            raise api.error(f"open {label(name)}")
        self._map()

    def _map(self) -> None:
        if self._mapping and not self._view:
            self._view = api.MapViewOfFile(self._mapping, _MAP_READ_WRITE, 0, 0, _PAGE)
            if self._view:
                self.notes = Notes.from_address(self._view.value)

    def _attributes(self, descriptor: Descriptor | None = None) -> Any:
        descriptor = descriptor or security.peek(self.mutex) or security.resolve(None)
        return api.SecurityAttributes.of(security.pack_for_users(descriptor))

    def complete(self, descriptor: Descriptor | None, what: str) -> Link:
        """Create the companions that do not exist yet. Only a link that looks can do without."""
        if not self.flag or not self._mapping:
            attributes, stem = self._attributes(descriptor), self._stem
            # In `Global\` this takes a privilege, which is why the flag is not in the page.
            self._mapping = self._mapping or api.CreateFileMappingW(
                api.THE_PAGING_FILE, attributes, _PAGE_READWRITE, 0, _PAGE, f"{stem}.notes"
            )
            self._map()
            self.flag = self._event = self._event or api.CreateEventExW(
                attributes, f"{stem}.abandoned", _MANUAL_RESET, _EVENT_USE
            )
        if not self.flag:
            if self.access & SYNCHRONIZE:
                log(
                    "warning",
                    "%s This process and others won't hear of each other's tasks that end while "
                    "they own it.",
                    api.error(f"open the event that goes with {what}"),
                )
            self.flag = api.CreateEventExW(None, None, _MANUAL_RESET, _EVENT_USE)
            if not self.flag:
                raise api.error(f"open {what}")
        # A wait for any takes the first that is ready: the mutex only if the flag is not set.
        self.quick_try = ((2, (api.HANDLE * 2)(self.flag.value, self.mutex.value), False, 0),)
        return self

    def protect(self, descriptor: Descriptor) -> None:
        """Follow a change of the mutex's descriptor, as far as the caller may."""
        packed = security.pack_for_users(descriptor)
        for handle in (self.flag, self._mapping):
            if handle and (writable := api.duplicate(handle, Access.WRITE_DAC.value)):
                api.SetKernelObjectSecurity(writable, security.DACL_PART, packed)

    def is_flagged(self) -> bool:
        return bool(self.flag) and api.WaitForSingleObject(self.flag, 0) == 0

    def count_as_waiter(self) -> object:
        """For as long as the result is kept."""
        name = f"{self._stem}.waiters"
        return api.OpenEventW(SYNCHRONIZE, False, name) or api.CreateEventExW(
            self._attributes(), name, 0, SYNCHRONIZE
        )

    def waiters(self) -> int | None:
        if event := api.OpenEventW(SYNCHRONIZE, False, f"{self._stem}.waiters"):
            return objects.handle_count(event) - 1
        return 0 if api.last_error() == 2 else None

    def await_leaver(self) -> bool:
        """Python reports a thread's end a moment before the kernel does. Wait for that moment."""
        if not (leaving := self.notes[LEAVING]):
            return False
        # After that time the id may be another thread's.
        patience = min(_THREAD_EXIT - (time.time_ns() - self.notes[SINCE]) / 1e9, _THREAD_EXIT)
        if patience > 0 and (thread := api.OpenThread(SYNCHRONIZE, False, leaving)):
            api.WaitForSingleObject(thread, api.milliseconds(patience))
        if self.notes[LEAVING] == leaving:
            self.notes[LEAVING] = 0
        return True

    def noted_pid(self) -> int | None:
        """The process that last took the mutex and has not released it, if it still runs."""
        pid: int = self.notes[PID]
        return pid if pid and objects.is_running(pid) else None

    def describe_owner(self, state: objects.State | None) -> Owner:
        """For a mutex that is owned. A native owner leaves no notes."""
        pid, told = self.noted_pid(), state and state.owner
        if told and told[0] != pid:
            return process.describe_owner(*told, None)
        if pid is None:
            return Owner()
        held_for = max(time.time_ns() - self.notes[SINCE], 0) / 1e9
        return process.describe_owner(pid, self.notes[THREAD] or None, held_for)
