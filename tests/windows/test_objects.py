"""What the backend keeps in the kernel and on disk."""

import asyncio
import gc
import mmap
import multiprocessing
import os
import subprocess
import sys
import uuid
from pathlib import Path

import pytest

from namedmutex import (
    AlreadyRunningError,
    MutexError,
    NamedMutex,
    PrivateNamespace,
    WaitResult,
    inherit,
    list_mutexes,
    single_instance,
)
from namedmutex._backends.windows import api, companions, instance, objects, profile, security

from ..support import async_until, in_thread, probe, raises, until, waiting, work
from ..support.backends.windows import IS_WINE


def named_objects():
    return {name for name, _ in objects.entries(objects.local_directory())}


def count_handles():
    """Of mutexes, events and mappings. Wine does not answer GetProcessHandleCount."""
    gc.collect()
    kinds = [objects._text(api.HANDLE(number), objects._TYPE) for number in range(4, 4096, 4)]
    return sum(kind in ("Mutant", "Event", "Section") for kind in kinds)


def test_the_companions_names_and_layout_never_change(make):
    stem = "namedmutex.1.20a9f71725726a15736ed1246eea22b0"
    assert companions.stem_of("golden") == stem
    with make("golden"):
        assert named_objects() >= {"golden", f"{stem}.abandoned", f"{stem}.notes"}
        with mmap.mmap(-1, 32, f"{stem}.notes") as page, memoryview(page) as view:
            pid, thread, since, leaving = view.cast("Q").tolist()
    assert (pid, thread, leaving) == (os.getpid(), api.kernel32.GetCurrentThreadId(), 0)
    assert since > 10**18


async def test_nothing_is_left_after_the_last_close(m, name, owner):
    def ours():
        return {each for each in named_objects() if each.startswith((name, stem))}

    stem = companions.stem_of(name)
    pending = asyncio.create_task(m.acquire())
    await async_until(lambda: waiting(m))
    assert len(ours()) == 4
    owner.kill()
    await pending
    m.release()
    m.close()
    assert ours() == set()


@pytest.mark.parametrize("named", [True, False])
def test_tasks_that_carry_the_mutex_leak_no_handle(make, name, named):
    def run_tasks(count):
        assert all(pool.imap_unordered(work.hold, [m] * count, chunksize=1))
        return pool.apply(count_handles), count_handles()

    m = make(name if named else None)
    with multiprocessing.Pool(1) as pool:
        before, after = run_tasks(10), run_tasks(100)
        assert 0 < after[0] <= before[0]
        until(lambda: count_handles() <= before[1] + 5)  # a pipe's reads make events of their own
        pool.close()
        pool.join()


def test_a_taken_companion_name_is_a_warning_and_exclusion_holds(make, name, native, caplog):
    native("semaphore", f"{companions.stem_of(name)}.abandoned")
    native("event", f"{companions.stem_of(name)}.notes")
    m = make()
    assert name in caplog.text
    with m:
        assert not in_thread(probe, m)
    in_thread(m.sync.acquire)
    assert probe(m) is WaitResult.ABANDONED


def test_a_killed_waiter_is_no_longer_counted(m, name, peer):
    def waiters():
        return [each.waiters for each in list_mutexes() if each.name == name]

    waiter = peer()
    with m:
        waiter.begin_waiting()
        until(lambda: waiters() == [1])
        waiter.kill()
        assert waiters() == [0]


def test_a_walk_misses_no_name_while_others_come_and_go(make, name):
    steady = {make(f"{name}.{i}").name for i in range(30)}
    fleeting = [make(f"{name}-{i}") for i in range(60)]
    seen = set()
    for leaf, _ in objects.entries(objects.local_directory()):
        seen.add(leaf)
        if leaf in steady:
            for mutex in [each for each in fleeting if each.name in seen][:3]:
                mutex.close()
                fleeting.remove(mutex)
    assert len(fleeting) < 60 and steady <= seen


def test_a_directory_is_no_location(backend, name, tmp_path):
    for call in (lambda: NamedMutex(name, location=tmp_path), lambda: list_mutexes(tmp_path)):
        with pytest.raises(ValueError, match="lives in the kernel"):
            call()


def test_the_callers_startupinfo_is_added_to_and_left_unchanged(m):
    m.inheritable = True
    own = subprocess.STARTUPINFO(wShowWindow=7, lpAttributeList={"handle_list": [4]})
    merged = inherit({"m": m, "again": m}, startupinfo=own)["startupinfo"]
    assert (merged.wShowWindow, len(merged.lpAttributeList["handle_list"])) == (7, 2)
    assert own.lpAttributeList == {"handle_list": [4]}
    assert "startupinfo" not in inherit({"m": m}, close_fds=False)


def test_one_blocking_lock_loads_nothing_heavy(name):
    code = f"import namedmutex, sys\nwith namedmutex.NamedMutex({name!r}): print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "namedmutex._backends.windows" in loaded
    assert not {"anyio", "asyncio", "psutil", "pydantic"} & set(loaded)


@pytest.mark.skipif(not IS_WINE, reason="Windows has private namespaces")
def test_a_system_without_private_namespaces_says_so():
    with raises(MutexError, 120, "no private namespaces"):
        PrivateNamespace.create("alias", {"name": "boundary", "trustees": ["everyone"]})


@pytest.fixture
def app_id(monkeypatch, tmp_path):
    monkeypatch.setattr(instance, "directory", lambda: str(tmp_path / "instances"))
    return f"test.{uuid.uuid4().hex}"


def test_the_instances_name_is_kept_in_a_format_that_never_changes(monkeypatch, tmp_path):
    monkeypatch.setattr(instance, "directory", lambda: str(tmp_path))
    (tmp_path / "20a9f71725726a15736ed1246eea22b0.0").write_bytes(b"golden")
    name = instance.instance_request("golden").name.text
    assert name == "Global\\namedmutex.instance.e400c30bc0c57b7de30c6b3cb756c382"


def test_a_packaged_python_leaves_it_to_another_program_to_make_the_directory(
    monkeypatch, tmp_path
):
    directory = tmp_path / "a & b" / "instances"
    monkeypatch.setattr(instance, "directory", lambda: str(directory))
    monkeypatch.setattr(profile, "_is_packaged", lambda: True)
    monkeypatch.setattr(os, "mkdir", lambda *_: None)  # no other program would see its work
    instance.instance_request("packaged")
    assert len(list(directory.iterdir())) == 1


def test_the_instances_name_can_be_read_during_a_racers_rename(monkeypatch, tmp_path):
    monkeypatch.setattr(instance, "directory", lambda: str(tmp_path))
    name = instance.instance_request("racing").name
    (path,) = tmp_path.iterdir()
    renaming = api.CreateFileW(str(path), 0x10000, 7, None, 3, 0, None)  # with DELETE access
    with pytest.raises(PermissionError):
        path.read_bytes()
    assert instance.instance_request("racing").name == name
    renaming.close()


@pytest.mark.parametrize("squatter", ["an event", "another user's mutex"])
def test_an_instance_starts_though_its_name_was_taken(app_id, make, native, squatter):
    name = instance.instance_request(app_id).name.text
    assert instance.instance_request(app_id).name.text == name
    if squatter == "an event":
        leave = native("event", name).kill
    else:
        if not IS_WINE:
            pytest.skip("Windows lets no ordinary user give an object away")
        descriptor = {"owner": security.SYSTEM, "dacl": None}
        leave = make(name, security={"descriptor": descriptor}, initial_owner=True).close
    with single_instance(app_id):
        leave()
        with raises(AlreadyRunningError, 183):
            single_instance(app_id)


def test_a_remembered_mutex_is_kept_in_a_format_that_never_changes(make):
    with make("Global\\golden", remember=True):
        (path,) = Path(os.environ["NAMEDMUTEX_DIR"]).iterdir()
        content = path.read_bytes()
    assert path.name == "namedmutex.1.40b9f8febfde9e2526e87a35ca77009a"
    assert content == (b"\1\0\x1a\0" + "Global\\golden".encode("utf-16-le")).ljust(4096, b"\0")
    assert path.read_bytes()[0] == 0


def test_the_memory_is_in_the_users_profile_by_default(make, monkeypatch):
    monkeypatch.delenv("NAMEDMUTEX_DIR")
    m = make(remember=True)
    path = Path(m._handle.backend_handle.lock.record_path)
    assert path.parent == Path(os.environ["LOCALAPPDATA"], "namedmutex", "remembered")
    assert path.exists()
    m.close()
    assert not path.exists()


def test_only_a_handle_that_remembers_needs_the_directory(make, monkeypatch, tmp_path):
    monkeypatch.setenv("NAMEDMUTEX_DIR", str(tmp_path / "typo"))
    with pytest.raises(FileNotFoundError, match="typo"):
        make(remember=True)
    assert make().created
