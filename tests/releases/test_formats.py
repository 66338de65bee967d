"""The first release and today's code read what the other wrote."""

import pickle

import pytest

import namedmutex
from namedmutex import Access, MutexError, MutexTimeoutError, WaitResult

# Nothing here depends on where a mutex lives.
on_one_backend = pytest.mark.backends("portable", "windows")

ERRORS = [
    "AccessDeniedError",
    "AlreadyRunningError",
    "DeadlockError",
    "InvalidHandleError",
    "InvalidNameError",
    "MutexError",
    "MutexLostError",
    "MutexNotFoundError",
    "MutexTimeoutError",
    "NotOwnerError",
]
MODELS = """
from namedmutex import Ace, Boundary, SecurityAttributes, SecurityDescriptor
descriptor = SecurityDescriptor(dacl=[
    Ace(kind="deny", trustee="everyone", access=Access.WRITE_OWNER),
    Ace(trustee="owner", access=Access.ALL),
    Ace(trustee="everyone", access=Access.SYNCHRONIZE | Access.READ_CONTROL),
])
models = [
    descriptor,
    descriptor.dacl[0],
    SecurityDescriptor(owner="S-1-5-18", dacl=None),
    SecurityDescriptor(dacl=[]),
    SecurityAttributes(inherit_handle=True, descriptor=descriptor),
    Boundary(name="myapp", trustees=["everyone"]),
]
"""


def send(writer, expression, reader):
    """Pickle a value in one process, and load it as `loaded` in the other."""
    data = writer(f"import pickle; pickle.dumps(({expression}))")
    reader(f"import pickle; loaded = pickle.loads({data!r})")


def test_a_pickled_mutex_is_the_same_mutex_with_the_same_options(releases):
    writer = releases[0]("""
        from tests.support import work
        m = NamedMutex(name, location=location, access=Access.SYNCHRONIZE,
                       owned_by="process", on_abandoned=work.note_repair)
        m.sync.acquire()
    """)
    reader = releases[1]("from tests.support import in_thread, work")
    send(writer, "m", reader)
    assert reader("type(loaded) is NamedMutex and loaded.name == name")
    assert reader("loaded.access, probe(loaded)") == (Access.SYNCHRONIZE, WaitResult.TIMEOUT)
    writer.kill()
    assert reader("in_thread(loaded.sync.acquire)") is WaitResult.ABANDONED
    assert reader("work.repaired == [loaded]")
    assert reader("loaded.owned()"), "the process owns it, and not the thread that has ended"


def test_a_pickled_hold_and_sync_belong_to_the_same_mutex(releases):
    writer, reader = releases[0](), releases[1]("pass")
    send(writer, "m.hold(0.01), m.sync", reader)
    assert reader("hold, sync = loaded; isinstance(hold, Hold) and isinstance(sync, SyncMutex)")
    writer("m.sync.acquire()")
    assert reader("sync.acquire(False)") is WaitResult.TIMEOUT
    with pytest.raises(MutexTimeoutError, match=r"0\.01 s"):
        reader("with hold: pass")
    writer("m.release()")
    assert reader("sync.acquire()") is WaitResult.ACQUIRED
    assert writer("probe(m)") is WaitResult.TIMEOUT


@on_one_backend
def test_a_pickled_error_keeps_its_class_text_and_numbers(pair):
    writer, reader = pair
    for kind in ERRORS:
        writer(f"error = {kind}('the cause', 1234); error.owner = Owner(pid=7)")
        send(writer, "error", reader)
        assert reader(f"type(loaded) is {kind}")
        facts = "str({0}), {0}.code, {0}.errno, {0}.owner.pid"
        assert reader(facts.format("loaded")) == writer(facts.format("error"))


@on_one_backend
def test_every_error_of_the_first_release_is_tried(old_peer):
    names = old_peer()("[name for name in namedmutex.__all__ if name.endswith('Error')]")
    assert sorted(names) == ERRORS
    assert all(issubclass(getattr(namedmutex, name), MutexError) for name in names)


@on_one_backend
def test_pickled_values_are_equal(pair):
    writer, reader = pair
    values = """[
        *WaitResult, Access.ALL, CreateFlags.INITIAL_OWNER, *models,
        MutexInfo("a", "owned", Owner(1, 2, 0.5, "python", "www", "sleeping", "far"), 3, descriptor)
    ]"""
    for process in pair:
        process(f"{MODELS}\nvalues = {values}")
    send(writer, "values", reader)
    assert reader("[v for v, w in zip(values, loaded, strict=True) if v != w]") == []
    assert reader("list(map(type, values)) == list(map(type, loaded))")


@on_one_backend
def test_the_json_of_a_model_reads_as_the_same_model(pair):
    writer, reader = pair
    texts = writer(f"{MODELS}\n[model.model_dump_json() for model in models]")
    reader(f"{MODELS}\nloaded = [type(m).model_validate_json(t) for m, t in zip(models, {texts})]")
    assert reader("[v for v, w in zip(models, loaded, strict=True) if v != w]") == []


@pytest.mark.needs("descriptors")
def test_one_reads_the_descriptor_that_the_other_stored(releases):
    creator = releases[0](f"{MODELS}\nm = NamedMutex(name, location=location, security=descriptor)")
    opener = releases[1]("m = NamedMutex.open(name, location=location, access=Access.READ_CONTROL)")
    stored = "m.get_security().model_dump_json()"
    assert opener(stored) == creator(stored)
    assert opener("len(m.get_security().dacl)") == 3


CHILD = """
import os, pickle, sys, namedmutex
m = namedmutex.NamedMutex.inherited("lock")
got = m.sync.acquire(blocking=False)
sys.stdout.buffer.write(pickle.dumps((namedmutex.__file__, m.name, int(got))))
sys.stdout.flush()
os._exit(0)
"""


@pytest.mark.needs("inheritance")
@pytest.mark.parametrize("named", [True, False], ids=["named", "unnamed"])
def test_a_child_of_the_other_release_inherits_the_mutex(releases, name, named):
    name = name if named else None
    parent = releases[0](f"m = NamedMutex({name!r}, location=location).duplicate(inheritable=True)")
    file, path = releases[1]("pass")("namedmutex.__file__, os.environ.get('PYTHONPATH', '')")
    parent(f"import subprocess; command = [sys.executable, '-c', {CHILD!r}]")
    parent(f"env = dict(os.environ, PYTHONPATH={path!r})")
    run_child = "subprocess.check_output(command, **inherit({'lock': m}, env=env))"

    parent("m.sync.acquire()")
    assert pickle.loads(parent(run_child)) == (file, name, WaitResult.TIMEOUT)
    parent("m.release()")
    assert pickle.loads(parent(run_child)) == (file, name, WaitResult.ACQUIRED)
    assert parent("probe(m)") is WaitResult.ABANDONED
