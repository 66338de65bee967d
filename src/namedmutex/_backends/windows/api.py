"""The functions of kernel32, advapi32 and ntdll that this backend calls, and their errors."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable
from ctypes import c_int32, c_size_t, c_uint16, c_uint32, c_void_p, c_wchar_p
from functools import partial
from typing import Any

from ..._values.errors import (
    AccessDeniedError,
    InvalidHandleError,
    InvalidNameError,
    MutexError,
    MutexNotFoundError,
)

BOOL = NTSTATUS = c_int32
DWORD = c_uint32
HANDLE = POINTER = c_void_p
TEXT = c_wchar_p

THIS_PROCESS = THE_PAGING_FILE = c_void_p(-1)
THIS_THREAD = c_void_p(-2)
INFINITE = WAIT_FAILED = 0xFFFFFFFF
WAIT_ABANDONED = 0x80
WAIT_TIMEOUT = 0x102
ERROR_ALREADY_EXISTS = 183
MUTANT_QUERY_STATE = 0x1  # the bit that Win32 calls MUTEX_MODIFY_STATE

load: Callable[..., Any]
last_error: Callable[[], int]
_explain: Callable[[int], str]
if sys.platform == "win32":
    load, last_error, _explain = ctypes.WinDLL, ctypes.get_last_error, ctypes.FormatError

# Instances of our own: prototypes set on `ctypes.windll` would be shared with the whole program.
kernel32 = load("kernel32", use_last_error=True)
advapi32 = load("advapi32", use_last_error=True)
_kernelbase = load("kernelbase")
ntdll = load("ntdll")


def declare(library: Any, name: str, result: Any, *arguments: Any) -> Any:
    function = library[name]
    function.restype, function.argtypes = result, arguments
    return function


# From kernelbase, so that closing a failed call's null handle leaves `last_error` alone.
CloseHandle = declare(_kernelbase, "CloseHandle", BOOL, HANDLE)
UnmapViewOfFile = declare(_kernelbase, "UnmapViewOfFile", BOOL, POINTER)


def _finalizer(function: Any) -> Any:
    """A `__del__` that runs no Python code, in which a Ctrl-C would be swallowed."""
    return property(partial(partial, function))


class Owned(c_void_p):
    """A handle that closes with its last reference. It is false if the call failed.

    So no interruption leaks one, and none is closed, and its number reused, during a wait on it.
    """

    __del__ = _finalizer(CloseHandle)

    def close(self) -> None:
        number, self.value = self.value, None
        CloseHandle(number)


class View(c_void_p):
    """Likewise, the address of a mapped page."""

    __del__ = _finalizer(UnmapViewOfFile)


class SecurityAttributes(ctypes.Structure):
    """SECURITY_ATTRIBUTES."""

    _fields_ = (("length", DWORD), ("descriptor", ctypes.c_char_p), ("inherit", BOOL))

    @classmethod
    def of(cls, descriptor: bytes, inherit: bool = False) -> Any:
        return ctypes.byref(cls(ctypes.sizeof(cls), descriptor, inherit))


class UnicodeString(ctypes.Structure):
    """UNICODE_STRING."""

    _fields_ = (("size", c_uint16), ("capacity", c_uint16), ("buffer", POINTER))

    def __str__(self) -> str:
        return ctypes.wstring_at(self.buffer, self.size // 2) if self.size else ""


CreateMutexW = declare(kernel32, "CreateMutexW", Owned, POINTER, BOOL, TEXT)
CreateMutexExW = declare(kernel32, "CreateMutexExW", Owned, POINTER, TEXT, DWORD, DWORD)
OpenMutexW = declare(kernel32, "OpenMutexW", Owned, DWORD, BOOL, TEXT)
ReleaseMutex = declare(kernel32, "ReleaseMutex", BOOL, HANDLE)
WaitForSingleObject = declare(kernel32, "WaitForSingleObject", DWORD, HANDLE, DWORD)
WaitForMultipleObjects = declare(
    kernel32, "WaitForMultipleObjects", DWORD, DWORD, POINTER, BOOL, DWORD
)

CreateEventExW = declare(kernel32, "CreateEventExW", Owned, POINTER, TEXT, DWORD, DWORD)
OpenEventW = declare(kernel32, "OpenEventW", Owned, DWORD, BOOL, TEXT)
SetEvent = declare(kernel32, "SetEvent", BOOL, HANDLE)
ResetEvent = declare(kernel32, "ResetEvent", BOOL, HANDLE)

CreateFileW = declare(
    kernel32, "CreateFileW", Owned, TEXT, DWORD, DWORD, POINTER, DWORD, DWORD, HANDLE
)
ReadFile = declare(kernel32, "ReadFile", BOOL, HANDLE, POINTER, DWORD, POINTER, POINTER)
SetFileInformationByHandle = declare(
    kernel32, "SetFileInformationByHandle", BOOL, HANDLE, DWORD, POINTER, DWORD
)

CreateFileMappingW = declare(
    kernel32, "CreateFileMappingW", Owned, HANDLE, POINTER, DWORD, DWORD, DWORD, TEXT
)
OpenFileMappingW = declare(kernel32, "OpenFileMappingW", Owned, DWORD, BOOL, TEXT)
MapViewOfFile = declare(kernel32, "MapViewOfFile", View, HANDLE, DWORD, DWORD, DWORD, c_size_t)

DuplicateHandle = declare(
    kernel32, "DuplicateHandle", BOOL, HANDLE, HANDLE, HANDLE, POINTER, DWORD, BOOL, DWORD
)
GetHandleInformation = declare(kernel32, "GetHandleInformation", BOOL, HANDLE, POINTER)
SetHandleInformation = declare(kernel32, "SetHandleInformation", BOOL, HANDLE, DWORD, DWORD)
CompareObjectHandles = declare(_kernelbase, "CompareObjectHandles", BOOL, HANDLE, HANDLE)

OpenProcess = declare(kernel32, "OpenProcess", Owned, DWORD, BOOL, DWORD)
OpenThread = declare(kernel32, "OpenThread", Owned, DWORD, BOOL, DWORD)
GetCurrentPackageFullName = declare(kernel32, "GetCurrentPackageFullName", DWORD, POINTER, POINTER)
ProcessIdToSessionId = declare(kernel32, "ProcessIdToSessionId", BOOL, DWORD, POINTER)

OpenProcessToken = declare(advapi32, "OpenProcessToken", BOOL, HANDLE, DWORD, POINTER)
OpenThreadToken = declare(advapi32, "OpenThreadToken", BOOL, HANDLE, DWORD, BOOL, POINTER)
SetThreadToken = declare(advapi32, "SetThreadToken", BOOL, POINTER, HANDLE)
GetTokenInformation = declare(
    advapi32, "GetTokenInformation", BOOL, HANDLE, DWORD, POINTER, DWORD, POINTER
)
LookupAccountNameW = declare(advapi32, "LookupAccountNameW", BOOL, TEXT, TEXT, *[POINTER] * 5)
GetKernelObjectSecurity = declare(
    advapi32, "GetKernelObjectSecurity", BOOL, HANDLE, DWORD, POINTER, DWORD, POINTER
)
SetKernelObjectSecurity = declare(advapi32, "SetKernelObjectSecurity", BOOL, HANDLE, DWORD, POINTER)

_QUERY = (NTSTATUS, HANDLE, DWORD, POINTER, DWORD, POINTER)
NtQueryObject = declare(ntdll, "NtQueryObject", *_QUERY)
NtQueryMutant = declare(ntdll, "NtQueryMutant", *_QUERY)
NtOpenDirectoryObject = declare(ntdll, "NtOpenDirectoryObject", NTSTATUS, POINTER, DWORD, POINTER)
NtQueryDirectoryObject = declare(
    ntdll, "NtQueryDirectoryObject", NTSTATUS, HANDLE, POINTER, DWORD, BOOL, BOOL, POINTER, POINTER
)

_CLASSES: dict[int, type[MutexError]] = {
    2: MutexNotFoundError,
    5: AccessDeniedError,
    6: InvalidHandleError,
    **dict.fromkeys((3, 123, 161, 206), InvalidNameError),
}


def error(action: str, code: int | None = None) -> MutexError:
    """Our error for a native one, by default this thread's last."""
    code = last_error() if code is None else code
    reason = _explain(code).rstrip(". \r\n")
    return _CLASSES.get(code, MutexError)(f"Could not {action}: {reason} (error {code}).", code)


def duplicate(handle: c_void_p, access: int, inheritable: bool = False) -> Owned:
    """Rights that `handle` lacks are checked against the object's descriptor.

    Windows ignores MAXIMUM_ALLOWED here.
    """
    twin = Owned()
    DuplicateHandle(THIS_PROCESS, handle, THIS_PROCESS, ctypes.byref(twin), access, inheritable, 0)
    return twin


def open_file(path: str, access: int, sharing: int, how: int) -> Owned:
    """CreateFileW, but with a false result for a failure."""
    file: Owned = CreateFileW(path, access, sharing, None, how, 0, None)
    if file.value == HANDLE(-1).value:
        file.value = None
    return file


def new_bell() -> Owned:
    """An unnamed event that resets itself."""
    if bell := CreateEventExW(None, None, 0, 0x100002):  # SYNCHRONIZE | EVENT_MODIFY_STATE
        return bell  # type: ignore[no-any-return]
    raise error("create an event")


def milliseconds(seconds: float) -> int:
    return int(max(seconds, 0) * 1000 + 0.999)
