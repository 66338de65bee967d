"""The OS's lock on a file, as `run --file` holds it."""

from __future__ import annotations

import os
import time

from ... import _backends
from ..._backends.interface import LockedFile
from ..._locks.file import Patience
from ..._objects.listing import object_infos
from ..._values.errors import MutexError
from ..._values.keys import name_of_file
from ..._values.names import label
from ..._values.results import ABANDONED, ACQUIRED, TIMEOUT, WaitResult
from .base import Lock

_POLL = 0.05  # the most seconds between two tries


class FileLock(Lock):
    """What `run --file` holds."""

    def __init__(self, path: str, shared: bool) -> None:
        self._shared = shared
        self._path = os.path.join(path, "") if os.path.isdir(path) else path
        self._file: LockedFile | None = None

    def acquire(self, timeout: float | None) -> WaitResult:
        patience = Patience(timeout, _POLL, None)
        while not self._try():
            if patience.is_over():
                return TIMEOUT
            time.sleep(patience.next_nap())
        return ABANDONED if self._shared and self._is_abandoned() else ACQUIRED

    def _is_abandoned(self) -> bool:
        """A shared run does not take the file's mutex, so it looks."""
        name = name_of_file(self._path)
        return any(seen[:2] == (name, "abandoned") for seen in object_infos(None))

    def _try(self) -> bool:
        try:
            self._file = _backends.local.try_lock_file(self._path, None, self._shared)
        except (OSError, NotImplementedError) as error:
            reason = getattr(error, "strerror", None) or "its file system has no locks"
            raise MutexError(f"Can't lock the file {label(self._path)}: {reason}.") from error
        return self._file is not None

    def release(self, abandoned: bool) -> None:
        """A file keeps no record of a death. The mutex that goes with it does."""
        self.close()

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            file.close()

    def descriptors(self) -> list[int]:
        return [] if self._file is None else [self._file.fileno()]
