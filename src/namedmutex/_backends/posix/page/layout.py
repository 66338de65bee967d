"""The shared page, version 1. Old and new releases share it, so none of this may move.

The word is the only truth, and changes only by compare-and-swap:

    token  WAITERS  ABANDONED
    0      0        0          free; the only state that the fast path takes
    0      1        either     free, but reserved if a present waiter has waited 1 ms
    0      either   1          free; the next owner is told of abandonment
    set    0        0          owned
    set    1        0          owned; the release must wake a waiter

A waiter fills its slot, and then sets WAITERS or sees it set, before it sleeps. Whoever clears
WAITERS wakes a waiter, which sets it again. So no wake-up is lost unless a process dies or
stops halfway, and that costs one tick.

Anyone who may open the file can write anything here, so every reader checks what it reads.
"""

import codecs
import os
import struct
import sys
from typing import NamedTuple

from ...._values.errors import InvalidHandleError, MutexError
from ...._values.names import utf16

SIZE = 4096
MAGIC = b"NAMEDMTX"
VERSION = 1
DEAD, MUTEX, NAMESPACE = 0, 1, 256  # the kinds; a dead page is in a file that could not be removed
KIND = 12

_HEADER = struct.Struct("=8sII16sH")  # magic, version, kind, random id, bytes in the name
IDENTITY = slice(16, 32)
REMEMBERS = 48  # 1 once a handle has asked that the file stay while the mutex is not released
HANDLELESS = 56  # the token of an owner that has closed its last handle
WORD = 64
NOTE_TOKEN, NOTE_THREAD, NOTE_SINCE = 72, 80, 88  # hints about the owner with that token
SERIAL = 96  # counts the leases taken
DESCRIPTOR_GENERATION = 104  # its lowest bit selects one of the two descriptors
DESCRIPTOR_WRITER = 112  # the token of the process that is changing the descriptor, or 0
CONDEMNED = 120  # for the C core: set by whoever finds no handle; cleared by whoever has one
NAME, NAME_SIZE = 128, 640
DESCRIPTORS, DESCRIPTOR_SIZE = 768, 560
SLOTS = 2048
SLOT = struct.Struct("=QQQII")  # waiting since (ns; 0 if empty), token, doorbell, seen (ms), futex
SLOT_TOKEN, SLOT_BELL = 8, 16

WAITERS, ABANDONED = 1, 2
TOKEN = ~(WAITERS | ABANDONED)
YES = (1).to_bytes(8, sys.byteorder)  # a field that is set


class Header(NamedTuple):
    """What a page says about itself."""

    kind: int
    identity: bytes  # tells apart the objects that have had one inode
    name: str  # canonical; empty if unnamed


def new_page(name: str, descriptor: bytes, kind: int = MUTEX) -> bytearray:
    page = bytearray(SIZE)
    encoded = utf16(name)
    _HEADER.pack_into(page, 0, MAGIC, VERSION, kind, os.urandom(16), len(encoded))
    page[NAME : NAME + len(encoded)] = encoded
    page[DESCRIPTORS : DESCRIPTORS + len(descriptor)] = descriptor
    return page


def field(page: bytes, offset: int) -> int:
    """One of the 64-bit numbers, from a copy of the page."""
    return int.from_bytes(page[offset : offset + 8], sys.byteorder)


def read_header(page: bytes | bytearray, what: str) -> Header:
    """Check a page. `what` names it in errors."""
    if len(page) >= _HEADER.size and page.startswith(MAGIC):
        _, version, kind, identity, length = _HEADER.unpack_from(page)
        if version != VERSION:
            raise MutexError(
                f"{what} is in use with layout version {version}, and this release of namedmutex "
                f"knows version {VERSION}. Upgrade it, or stop the processes that use the mutex.",
                1306,  # ERROR_REVISION_MISMATCH
            )
        if len(page) >= SIZE and length <= NAME_SIZE and length % 2 == 0:
            name = codecs.utf_16_le_decode(page[NAME : NAME + length], "surrogatepass", True)[0]
            return Header(kind, identity, name)
    raise InvalidHandleError(
        f"{what} is in use, but it is damaged or no mutex. Stop the processes that have it open."
    )
