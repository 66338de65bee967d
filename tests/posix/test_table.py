"""The waiter table, and its record of the sockets that killed waiters leave."""

import os
import sys
from pathlib import Path

import pytest

from namedmutex._backends.posix import _core
from namedmutex._backends.posix.page import layout
from namedmutex._backends.posix.waiting import doorbell

from ..support import probe, until
from .helpers import on_posix, table_of

pytestmark = on_posix


def test_a_slot_is_never_taken_without_a_report(m, owner):
    # Another waiter would find it long silent, and take it as well.
    tokens = set()
    sys.setprofile(lambda *_: tokens.update(waiter.token for waiter in table_of(m)))
    try:
        assert not m.sync.acquire(timeout=0.01)
    finally:
        sys.setprofile(None)
    assert tokens == {m._handle.backend_handle.lock.token}


def test_a_dead_waiters_socket_is_removed_though_a_child_still_has_it(m, peer):
    lock, dead = m._handle.backend_handle.lock, peer()
    token = dead("m._handle.backend_handle.lock.attach()")
    dead.kill()
    bell = os.getpid() << 1 | _core.ON_DISK
    childs_copy = _core.open_bell(bell)

    def is_removed_with_its_slot():  # which happens only while it counts as present
        assert lock.occupy(layout.SLOTS, lock.load(layout.SLOTS), 1, bell)
        lock.store(layout.SLOTS + layout.SLOT_TOKEN, token)
        lock.store(layout.WORD, layout.WAITERS)
        assert probe(m)
        return not table_of(m)

    until(is_removed_with_its_slot)
    assert not Path(os.fsdecode(_core.bell_address(bell))).exists()
    childs_copy.close()


@pytest.mark.backends("portable")
def test_a_waiter_without_a_slot_makes_no_socket_file(m, owner):
    lock = m._handle.backend_handle.lock
    for slot in range(layout.SLOTS, layout.SIZE, layout.SLOT.size):
        assert lock.occupy(slot, 0, slot, 0)
    bell = doorbell.of_this_thread(lock.linux_features)
    path, faults = Path(os.fsdecode(_core.bell_address(bell.number))), []

    def check(frame, event, _):
        if frame.f_code.co_name == "sleep" and path.exists():
            faults.append(bell.number not in [waiter.bell for waiter in table_of(m)])

    sys.setprofile(check)
    try:
        assert not m.sync.acquire(timeout=0.05)
    finally:
        sys.setprofile(None)
    assert not any(faults)
