"""Wine has no private namespaces, so this builds their calls from directories and links.

It shows what our code does with the calls, and nothing about Windows. An alias is a link in the
session's directory, so a test must have it open in only one process at a time.
"""

import ctypes
import uuid
from types import SimpleNamespace

from namedmutex._backends.windows import api, namespaces, objects

_ALL = 0xF000F
_boundaries, _open = [None], {}


def _text(text):
    buffer = ctypes.create_unicode_buffer(text)
    string = api.UnicodeString(len(text) * 2, len(text) * 2, ctypes.addressof(buffer))
    string.keep = buffer
    return ctypes.pointer(string)


def _path(leaf):
    return f"{objects.local_directory()}\\{leaf}"


def _call(function, leaf, *more):
    kind, handle = objects._ObjectAttributes, api.Owned()
    attributes = kind(ctypes.sizeof(kind), None, _text(_path(leaf)))
    api.ntdll[function](ctypes.byref(handle), _ALL, ctypes.byref(attributes), *more)
    return handle


def _link(leaf, target):
    return _call("NtCreateSymbolicLinkObject", leaf, _text(target))


def _fail(code):
    ctypes.set_last_error(code)


def _create(attributes, boundary, alias):
    leaf = uuid.uuid4().hex
    directory = _call("NtCreateDirectoryObject", leaf)
    if not (entry := _link(_boundaries[boundary.value], _path(leaf))):
        return _fail(183)
    _open[directory.value] = [directory, _link(alias, _path(leaf)), entry]
    return directory.value


def _open_existing(boundary, alias):
    if not (directory := _call("NtOpenDirectoryObject", _boundaries[boundary.value])):
        return _fail(2)
    _open[directory.value] = [directory, _link(alias, objects._text(directory, objects._NAME))]
    return directory.value


def _new_boundary(name, flags):
    _boundaries.append(f"boundary.{name}")
    return len(_boundaries) - 1


def functions():
    return SimpleNamespace(
        create=_create,
        open=_open_existing,
        close=lambda handle, flags: _open.pop(handle).clear(),
        withdraw=lambda handle: _open[handle].pop().close(),
        new_boundary=_new_boundary,
        add_sid=lambda boundary, sid: True,
        delete_boundary=lambda boundary: None,
    )


def install():
    namespaces._functions = functions
