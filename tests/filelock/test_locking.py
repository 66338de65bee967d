"""What our `FileLock` adds, and whom it keeps out."""

import asyncio
import contextlib
import contextvars
import gc
import itertools
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import anyio
import pytest

from namedmutex import DeadlockError, NamedMutex
from namedmutex._values.keys import name_of_file
from namedmutex.filelock import AsyncFileLock, FileLock, SoftFileLock, Timeout

from ..support import Background, in_thread, until
from ..support.tools import require
from .conftest import LOCAL

pytestmark = LOCAL
posix = pytest.mark.skipif(sys.platform == "win32", reason="POSIX only")


@pytest.fixture
def locker(peer, path):
    """Starts a process that has `lock`."""
    return lambda module="namedmutex.filelock", path=path: peer(
        f"from {module} import FileLock, Timeout; lock = FileLock({str(path)!r})"
    )


def is_free(path):
    def attempt():
        with contextlib.suppress(Timeout), FileLock(path, 0):
            return True

    return bool(in_thread(attempt))


@posix
def test_the_stored_names():
    assert name_of_file("/no-such/./x/../data.lock") == "filelock/no-such/data.lock"
    assert (
        name_of_file("/a\\b")
        == "filelock/#c62016d0f8ee333350283fd879b50b692932e932794e5d686f7d37d67484e199"
    )


@pytest.mark.parametrize("theirs", ["filelock", "namedmutex.filelock"])
def test_it_waits_for_another_process_and_keeps_that_out(locker, path, real, theirs):
    other, lock, tries = locker(theirs), FileLock(path), []
    other("lock.acquire(); None")

    def release_once_it_waits():
        until(lambda: len(tries) > 2)
        other("lock.release()")

    releaser = Background(release_once_it_waits)
    with lock.acquire(30, 0.001, cancel_check=lambda: tries.append(1)):
        releaser.result()
        with pytest.raises(TimeoutError):
            other("lock.acquire(0)")
    other("with lock.acquire(0): pass")


@posix
def test_ours_filelock_and_flock_exclude_each_other_for_two_users_and_spellings(locker, real):
    from ..posix.helpers import become

    require("flock")
    if os.geteuid() != 0:
        pytest.skip("only root can be two users")

    def python(module, uid, path):
        other = locker(module, path)
        other(f"with FileLock({str(folder / 'warm')!r}): pass")  # loads all, while it may
        other(become(uid))

        @contextlib.contextmanager
        def hold():
            other("try: got = bool(lock.acquire(0))\nexcept Timeout: got = False")
            yield other("got")
            other("lock.release()")

        return hold

    def flock(uid, path):
        @contextlib.contextmanager
        def hold():
            command = ["flock", "-n", path, "-c", "echo in; cat"]
            with subprocess.Popen(command, stdin=-1, stdout=-1, user=uid, cwd="/") as process:
                yield process.stdout.readline() == b"in\n"

        return hold

    with contextlib.ExitStack() as stack:
        folder = Path(tempfile.mkdtemp(dir="/tmp"))
        stack.callback(shutil.rmtree, folder)
        folder.chmod(0o755)
        (folder / "link").symlink_to(".")
        with FileLock(folder / "x", mode=0o666):
            pass
        places = [(60001, folder / "x"), (60002, folder / "link" / "x")]
        holders = [
            python(m, *place) for m in ("filelock", "namedmutex.filelock") for place in places
        ]
        holders += [python("namedmutex.filelock", 60001, folder / "link" / "x")]
        holders += [flock(*place) for place in places]
        for first in holders:
            with first() as got:
                assert got
                for second in holders:
                    if second is not first:
                        with second() as also:
                            assert not also
        (folder / "x").chmod(0o644)  # reading is enough, as it is for flock(1)
        with holders[2]() as got, holders[3]() as also:
            assert got and not also


def test_a_death_is_reported_once_even_after_a_wait_for_an_outsider_failed(locker, path, real):
    victim, lock = locker(), FileLock(path, 30)
    victim("lock.acquire(); None")
    victim.kill()
    with real.FileLock(path, 30), pytest.raises(Timeout):
        FileLock(path).acquire(0.01)
    with lock, lock:
        assert lock.abandoned
    with lock:
        assert not lock.abandoned


def test_tasks_take_turns_and_a_cancelled_wait_for_an_outsider_leaves_nothing(path, real, run):
    lock, steps = AsyncFileLock(path), []

    @lock
    async def work():
        steps.append("in")
        await anyio.sleep(0.001)
        steps.append("out")

    async def main():
        with real.FileLock(path), anyio.move_on_after(0.02):
            await work()
        assert not steps and is_free(path)
        async with anyio.create_task_group() as tasks:
            for _ in range(4):
                tasks.start_soon(work)

    run(main)
    assert steps == ["in", "out"] * 4


def test_a_generators_block_outlives_its_thread_and_anyone_runs_its_exit(path):
    lock = FileLock(path)

    def dependency():
        with lock:
            yield

    in_thread(next, generator := dependency())
    assert not is_free(path)
    in_thread(next, generator, None)
    with lock.acquire(0):
        assert not lock.abandoned


def test_a_block_that_released_early_does_not_release_the_next_holder(path):
    with FileLock(path) as lock:
        lock.release()
        in_thread(lock.acquire)
    assert not is_free(path)
    lock.release(force=True)


@posix
def test_a_forked_child_neither_has_the_lock_nor_keeps_it_nor_frees_it(locker, path):
    other = locker()
    other("""
        (done, tell), (wait, end) = os.pipe(), os.pipe()
        with lock:
            if not (pid := os.fork()):
                had = lock.is_locked
            else:
                lock.acquire()
        if not pid:
            os.close(end)
            os.write(tell, b"%d" % had)
            os.read(wait, 1)
            os._exit(0)
    """)
    assert other("os.read(done, 1)") == b"0" and not is_free(path)
    assert other("os.close(lock._hold.file.fileno())") is None  # as the parent's death would
    require("flock")
    assert subprocess.run(["flock", "-n", path, "true"]).returncode == 0


@posix
def test_a_removed_file_is_made_again_and_a_dangling_link_creates_nothing(path):
    lock = FileLock(path)
    for _ in range(2):
        with lock:
            os.unlink(path)
    os.symlink(f"{path}.target", path)
    with pytest.raises(FileNotFoundError, match="leads nowhere"):
        lock.acquire()
    assert not os.path.exists(f"{path}.target") and not NamedMutex(name_of_file(path)).locked()


def test_a_relative_path_follows_the_working_directory(backend, tmp_path, monkeypatch):
    lock = pickle.loads(pickle.dumps(FileLock("x.lock", 3)))
    for folder in (tmp_path / "a", tmp_path / "b"):
        folder.mkdir()
        monkeypatch.chdir(folder)
        with lock:
            assert lock.timeout == 3 and NamedMutex(name_of_file(folder / "x.lock")).owned()


def test_what_we_cannot_honour_is_an_error(path):
    with pytest.raises(ValueError, match="context_error_policy"):
        FileLock(path, context_error_policy="group")
    with pytest.raises(NotImplementedError, match="no SoftFileLock"):
        SoftFileLock(path, timeout=1)


def test_the_next_job_of_a_thread_does_not_release_a_generators_block(path):
    lock = FileLock(path)

    def dependency():
        with lock:
            yield

    def next_job():
        try:
            lock.acquire(0)
        finally:
            lock.release()

    contextvars.Context().run(next, generator := dependency())
    with pytest.raises(Timeout):
        contextvars.Context().run(next_job)
    assert not is_free(path)
    generator.close()
    assert is_free(path)


async def test_another_task_does_not_release_a_generators_block(path):
    lock = AsyncFileLock(path)

    async def stream():
        async with lock:
            yield

    async def start():
        await anext(generator)

    generator = stream()
    await asyncio.create_task(start())
    await lock.release()
    assert not is_free(path)
    await generator.aclose()
    assert is_free(path)


def test_a_generator_that_is_freed_after_its_loop_has_closed_frees_the_file(path):
    lock, loop = AsyncFileLock(path), asyncio.new_event_loop()

    async def stream():
        async with lock:
            yield

    async def start(generator):
        await anext(generator)

    generator = stream()
    loop.run_until_complete(start(generator))
    loop.close()
    del generator
    with FileLock(path, 0) as successor:
        assert successor.abandoned


def test_a_change_of_directory_does_not_let_a_second_holder_replace_the_first(
    backend, tmp_path, monkeypatch
):
    lock, path = FileLock("x.lock", 0), tmp_path / "x.lock"
    (tmp_path / "other").mkdir()
    monkeypatch.chdir(tmp_path)
    with lock:
        monkeypatch.chdir(tmp_path / "other")
        with pytest.raises(Timeout):
            in_thread(lock.acquire)
        assert lock.is_locked
    assert is_free(path)


async def test_a_wait_with_no_pause_between_its_checks_lets_the_holder_run(path):
    lock, checks = AsyncFileLock(path), itertools.count()

    async def wait():
        async with await lock.acquire(poll_interval=0, cancel_check=lambda: next(checks) > 1000):
            pass

    async with lock:
        waiter = asyncio.create_task(wait())
        await asyncio.sleep(0)
    await waiter


@posix
def test_ctrl_c_anywhere_leaves_the_lock_free_or_still_the_callers_to_release(path):
    from ..security.posix.test_interrupted import interrupted

    def use():
        with lock:
            pass

    lock = FileLock(path)
    use()
    for step in itertools.count():
        if not interrupted(step, use):
            break
        lock.release(force=True)
        assert is_free(path), step
    assert step > 50


@pytest.mark.parametrize("holder", ["thread", "task"])
def test_a_deadlock_names_the_option_that_cures_it(path, holder):
    async def enter(lock):
        with lock:
            pass

    async def in_a_task(lock):
        with lock:
            await asyncio.create_task(enter(lock))

    def nest(lock):
        if holder == "task":
            asyncio.run(in_a_task(lock))
        else:
            with lock:
                asyncio.run(enter(lock))

    with pytest.raises(DeadlockError, match=r"AsyncFileLock.*thread_local=False"):
        nest(FileLock(path))
    nest(FileLock(path, thread_local=False))
    gc.collect()  # the traceback would keep the lock open until its directory is gone
