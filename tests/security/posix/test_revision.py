"""`set_security` among other writers, readers and crashes."""

import sys

import pytest

from namedmutex import MutexError
from namedmutex._backends.posix.page import layout

from ...posix.helpers import on_posix, stop
from ...support import raises, until
from ..helpers import allow, dacl

pytestmark = on_posix

PREPARE = "from tests.security.helpers import *; m = NamedMutex('Global\\\\' + name)"


@pytest.fixture
def m(make, name):
    return make(f"Global\\{name}")


def at_step(step, action):
    """Code that changes the descriptor, and does something after one of its writes."""
    return f"""
        import signal
        steps, writes = [], ("swap_if", "setxattr", "pwrite", "store")
        def watch(frame, event, function):
            if event == "c_return" and function.__name__ in writes:
                steps.append(function)
                if len(steps) == {step}:
                    answer("there")
                    os.kill(os.getpid(), signal.{action})
        sys.setprofile(watch)
        m.set_security(dacl(allow("everyone")))
    """


@pytest.mark.skipif(sys.platform != "linux", reason="the steps are Linux's")
@pytest.mark.parametrize(("step", "is_done"), [(1, 0), (2, 0), (3, 0), (4, 1), (5, 1)])
def test_a_killed_writer_leaves_a_whole_descriptor_and_blocks_nobody(m, peer, step, is_done):
    before, writer = m.get_security().dacl, peer(PREPARE)
    assert writer(at_step(step, "SIGKILL")) == "there"
    writer.process.wait()
    assert m.get_security().dacl == ((allow("everyone"),) if is_done else before)
    m.set_security(dacl())
    assert m.get_security().dacl == ()


def test_a_stopped_writer_keeps_other_writers_out_but_no_reader(m, make, peer, monkeypatch):
    monkeypatch.setattr("namedmutex._backends.posix.security.revision._PATIENCE", 0.05)
    writer = peer(PREPARE)
    assert writer(at_step(1, "SIGSTOP")) == "there"
    stop(writer.pid)
    with raises(MutexError, 170, "stopped"):
        m.set_security(dacl())
    with make(m.name) as got:
        assert not got.abandoned


def test_a_writer_that_keeps_going_is_not_taken_for_stopped(m, peer, monkeypatch):
    monkeypatch.setattr("namedmutex._backends.posix.security.revision._PATIENCE", 1)
    writer = peer(f"{PREPARE}; from tests.support import in_slow_motion")
    writer.begin("""
        with in_slow_motion("_switch"):
            for _ in range(60):
                m.set_security(dacl(allow("everyone")))
    """)
    load = m._handle.backend_handle.lock.load
    until(lambda: load(layout.DESCRIPTOR_WRITER) or load(layout.DESCRIPTOR_GENERATION) == 60)
    m.set_security(dacl(allow("owner")))
    writer.result()
    assert load(layout.DESCRIPTOR_GENERATION) == 61


def test_readers_see_only_whole_descriptors_while_several_write(m, make, peer):
    writers = [peer(PREPARE) for _ in range(2)]
    for size, writer in zip((1, 64), writers, strict=True):
        writer(f"""
            import threading
            from namedmutex._values.access import Descriptor, Entry
            descriptor = Descriptor(None, (Entry(True, "owner", 1),) * {size})
            def write():
                while not done:
                    m._handle.backend_handle.set_security(descriptor)
                    written.append(1)
            done, written = False, []
            (thread := threading.Thread(target=write)).start()
            until(lambda: len(written) > 100)  # the second, though the first never pauses
        """)
    assert {len(m._handle.backend_handle.get_security().dacl) for _ in range(20_000)} <= {1, 64}
    for writer in writers:
        assert writer("alive = thread.is_alive(); done = True; thread.join(); alive")


def test_granting_a_local_name_to_another_user_is_logged(make, name, caplog):
    make(security=dacl(allow("owner"), allow("everyone", "synchronize")))
    assert not caplog.records
    make(name + "2", security=dacl(allow("user:61001")))
    assert "user:61001" in caplog.text and "'Global\\'" in caplog.text
