import pytest

from namedmutex import WaitResult

from ..support import probe
from .helpers import files_in, on_posix

pytestmark = on_posix

IN_CHILD = """
    import pickle, threading, warnings
    warnings.simplefilter("ignore", DeprecationWarning)  # forking with threads is the point here

    def in_child(function, fork=os.fork):
        reading, writing = os.pipe()
        if (pid := fork()) == 0:
            try:
                os.write(writing, pickle.dumps(function()))
            except BaseException as error:
                os.write(writing, pickle.dumps(error))
            os._exit(0)
        os.close(writing)
        with open(reading, "rb") as answers:
            value = pickle.load(answers)
        os.waitpid(pid, 0)
        return value
"""


@pytest.fixture
def parent(m, peer):
    parent = peer()
    parent(IN_CHILD)
    return parent


@pytest.mark.parametrize("fork", ["os.fork", "__import__('ctypes').PyDLL(None).fork"])
@pytest.mark.parametrize("owned_by", ["caller", "process"])
def test_a_child_owns_nothing_and_frees_nothing(m, parent, fork, owned_by):
    parent(f"m = NamedMutex(name, owned_by={owned_by!r}); m.sync.acquire()")
    assert parent(f"in_child(lambda: (m.owned(), m.locked(), probe(m)), {fork})") == (
        False,
        True,
        WaitResult.TIMEOUT,
    )
    assert parent(f"in_child(m.release, {fork})").code == 288
    assert parent(f"in_child(m.close, {fork})") is None
    assert probe(m) is WaitResult.TIMEOUT
    parent("m.release()")
    assert probe(m) is WaitResult.ACQUIRED


def test_a_child_that_exits_normally_leaves_the_parents_mutex_alone(m, parent):
    parent("m.sync.acquire()\nif (pid := os.fork()) == 0: sys.exit()\nos.waitpid(pid, 0)")
    assert probe(m) is WaitResult.TIMEOUT


def test_a_child_can_use_its_handle_and_can_abandon(m, parent):
    assert parent("in_child(m.sync.acquire)") is WaitResult.ACQUIRED
    assert probe(m) is WaitResult.ABANDONED


def test_a_child_starts_at_depth_zero(m, parent):
    parent("""
        def visit():
            os.write(go, b"x")
            with m:
                pass
            return m.owned()

        def release_when_told():
            with m, m:
                held.set()
                os.read(told, 1)

        (told, go), held = os.pipe(), threading.Event()
        threading.Thread(target=release_when_told).start()
        held.wait()
    """)
    assert parent("in_child(visit)") is False
    assert probe(m) is WaitResult.ACQUIRED


def test_a_child_does_not_keep_a_dead_parents_ownership_alive(m, parent):
    parent("""
        m.sync.acquire()
        if os.fork() == 0:
            m.locked()
            os.read(0, 1)  # until the test ends
            os._exit(0)
    """)
    parent.kill()
    assert probe(m) is WaitResult.ABANDONED


def test_forking_while_another_thread_owns_does_not_abandon(m, parent):
    parent("""
        held = threading.Event()
        def hold():
            with m:
                held.set()
                threading.Event().wait()
        threading.Thread(target=hold, daemon=True).start()
        held.wait()
    """)
    assert parent("in_child(lambda: probe(m))") is WaitResult.TIMEOUT
    assert probe(m) is WaitResult.TIMEOUT


def test_forking_at_any_moment_is_safe(m, parent, directory):
    results = parent("""
        import asyncio
        done = threading.Event()

        def churn():
            while not done.is_set():
                with m:
                    NamedMutex(name + ".churn").close()

        async def tasks():
            async def visit():
                while not done.is_set():
                    async with m:
                        await asyncio.sleep(0)
            await asyncio.gather(visit(), visit())

        def child():
            NamedMutex(name + ".churn").close()
            with m.hold(30) as got:
                return got

        work = [churn, churn, lambda: asyncio.run(tasks())]
        threads = [threading.Thread(target=each) for each in work]
        for thread in threads:
            thread.start()
        results = {in_child(child) for _ in range(40)}
        done.set()
        for thread in threads:
            thread.join()
        NamedMutex(name + ".churn").close()
        results
    """)
    assert results == {WaitResult.ACQUIRED}
    assert len(files_in(directory)) == 1


def test_a_daemon_that_closed_every_descriptor_can_open_the_name_again(m, peer):
    daemon = peer("first = os.dup(0); os.close(first); old = NamedMutex(name)")
    daemon("os.closerange(first, 1024); m = NamedMutex(name); m.sync.acquire()")
    assert probe(m) is WaitResult.TIMEOUT
    m.close()
    assert not peer()("m.created or probe(m)")


@pytest.mark.needs("lease")
def test_a_signal_handler_may_use_the_mutex_during_a_childs_first_use(m, parent):
    parent("""
        def child():
            def interrupt(frame, event, _):
                if event == "call" and frame.f_code.co_name == "_lease":
                    sys.setprofile(None)
                    interrupted.append(probe(m))

            interrupted = []
            sys.setprofile(interrupt)
            with m:
                return interrupted, in_child(lambda: probe(m))
    """)
    assert parent("in_child(child)") == ([WaitResult.ACQUIRED], WaitResult.TIMEOUT)


def test_a_fork_need_not_wait_for_a_log_handler(m, parent):
    assert parent("""
        import logging
        forked = []

        class Forking(logging.Handler):
            def handle(self, record):
                thread = threading.Thread(target=lambda: forked.append(in_child(lambda: True)))
                thread.start()
                thread.join()

        logging.getLogger("namedmutex").addHandler(Forking())
        os.unlink(m._handle.backend_handle.lock.path)
        m.close()
        forked
    """) == [True]
