"""Running a command on Windows, in a job object that dies with the wrapper."""

from __future__ import annotations

import ctypes
import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from ctypes import wintypes
from typing import Any, Self

from .command import CHECK_EVERY, CannotExecute, Command, Killed
from .locks import Lock

assert sys.platform == "win32"

SUPERUSER = "S-1-5-18"
LOCAL_MEANS_THIS_USER = False

_CREATE_SUSPENDED = 0x4
_KILL_ON_JOB_CLOSE = 0x2000
_ACCOUNTING, _EXTENDED_LIMITS = 1, 9  # classes of job information
# A process that dies of an exception, or of Ctrl-C, has its code as the status. The system's start
# with 0xC, and those of runtimes such as .NET and C++ with 0xE. 0xF is a plain `exit(-1)`.
_CRASH_DIGITS = (0xC, 0xE)
_GRACE = 1.0  # seconds for what a killed command leaves running, which got Ctrl-C as well


class _BasicLimits(ctypes.Structure):
    """JOBOBJECT_BASIC_LIMIT_INFORMATION."""

    _fields_ = (
        ("user_time_limits", ctypes.c_int64 * 2),
        ("flags", wintypes.DWORD),
        ("working_set", ctypes.c_size_t * 2),
        ("process_limit", wintypes.DWORD),
        ("affinity", ctypes.c_size_t),
        ("classes", wintypes.DWORD * 2),
    )


class _ExtendedLimits(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION."""

    _fields_ = (
        ("basic", _BasicLimits),
        ("io_counters", ctypes.c_uint64 * 6),
        ("memory", ctypes.c_size_t * 4),
    )


class _Accounting(ctypes.Structure):
    """JOBOBJECT_BASIC_ACCOUNTING_INFORMATION."""

    _fields_ = (
        ("times", ctypes.c_int64 * 4),
        ("page_faults", wintypes.DWORD),
        ("total", wintypes.DWORD),
        ("active", wintypes.DWORD),
        ("terminated", wintypes.DWORD),
    )


def _succeeded(result: Any, *_: object) -> Any:
    if not result:
        raise ctypes.WinError(ctypes.get_last_error())
    return result


def _bind(name: str, result: type, *arguments: type) -> Any:
    function = getattr(_kernel32, name)
    function.restype, function.argtypes, function.errcheck = result, arguments, _succeeded
    return function


_kernel32 = ctypes.WinDLL("kernel32", use_last_error=True)
_HANDLE, _BOOL, _POINTER = wintypes.HANDLE, wintypes.BOOL, wintypes.LPVOID
_INFORMATION = (_HANDLE, ctypes.c_int, _POINTER, wintypes.DWORD)
_create_job = _bind("CreateJobObjectW", _HANDLE, _POINTER, wintypes.LPCWSTR)
_configure_job = _bind("SetInformationJobObject", _BOOL, *_INFORMATION)
_query_job = _bind("QueryInformationJobObject", _BOOL, *_INFORMATION, _POINTER)
_join_job = _bind("AssignProcessToJobObject", _BOOL, _HANDLE, _HANDLE)
_terminate_job = _bind("TerminateJobObject", _BOOL, _HANDLE, wintypes.UINT)
_close_handle = _bind("CloseHandle", _BOOL, _HANDLE)
# Popen closes the first thread's handle, so ResumeThread can't be used.
_resume = ctypes.WinDLL("ntdll").NtResumeProcess
_resume.restype, _resume.argtypes = wintypes.LONG, (_HANDLE,)


class _Job:
    """Its only handle is ours, so the kernel kills its processes when this one ends."""

    def __init__(self) -> None:
        self._handle = _create_job(None, None)
        self._set_flags(_KILL_ON_JOB_CLOSE)

    def _set_flags(self, flags: int) -> None:
        limits = _ExtendedLimits(_BasicLimits(flags=flags))
        _configure_job(self._handle, _EXTENDED_LIMITS, ctypes.byref(limits), ctypes.sizeof(limits))

    def start(self, command: Command) -> subprocess.Popen[bytes]:
        process = subprocess.Popen(
            command.words[0] if command.for_shell else command.words,
            shell=command.for_shell,
            env={**os.environ, **command.variables},
            close_fds=False,
            creationflags=_CREATE_SUSPENDED,  # so that it can start nothing outside the job
        )
        handle = int(process._handle)  # type: ignore[attr-defined]
        try:
            _join_job(self._handle, handle)
            if status := _resume(handle):
                raise OSError(0, f"it can't be resumed (status {status & 0xFFFFFFFF:#x})")
        except OSError:
            process.kill()
            process.wait()
            raise
        return process

    def wait_until_empty(self, seconds: float) -> None:
        deadline, counts = time.monotonic() + seconds, _Accounting()
        while time.monotonic() < deadline:
            _query_job(self._handle, _ACCOUNTING, ctypes.byref(counts), ctypes.sizeof(counts), None)
            if not counts.active:
                return
            time.sleep(0.01)

    def kill(self) -> None:
        _terminate_job(self._handle, 1)
        self.wait_until_empty(float("inf"))
        _close_handle(self._handle)

    def let_go(self) -> None:
        self._set_flags(0)
        _close_handle(self._handle)


def program_of(command: Command) -> str:
    return os.environ.get("COMSPEC", "cmd.exe") if command.for_shell else command.words[0]


def is_watched() -> bool:
    """Whether stderr is a console. NUL passes for a terminal too, but has no size."""
    try:
        os.get_terminal_size(2)
    except (OSError, ValueError):
        return False
    return True


class Supervisor:
    """Runs the command in a job object, so that it ends with the wrapper."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        pass

    @contextmanager
    def covering(self, locks: list[Lock]) -> Iterator[None]:
        """The job covers for the wrapper's death, and needs nothing of the locks."""
        yield

    def commit(self) -> None:
        """From here on, Ctrl-C and Ctrl-Break are the command's. The console sends it both."""
        for number in (signal.SIGINT, signal.SIGBREAK):
            signal.signal(number, lambda *_: None)

    def execute(self, command: Command) -> int:
        try:
            job = _Job()
            process = job.start(command)
        except OSError as error:
            raise CannotExecute(error.strerror) from None
        check = command.check or (lambda: None)
        try:
            while True:
                if process.returncode is not None:
                    break
                with suppress(subprocess.TimeoutExpired):
                    process.wait(None if command.check is None else CHECK_EVERY)
                check()
            status = ctypes.c_int32(process.returncode).value  # what sys.exit can pass on
            if process.returncode >> 28 in _CRASH_DIGITS:
                job.wait_until_empty(_GRACE)
                raise Killed(status)
        except BaseException:
            job.kill()
            process.wait()
            raise
        job.let_go()
        return status
