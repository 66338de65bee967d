import asyncio
import importlib
import pkgutil
import signal
import sys
import uuid

import anyio
import pytest
from hypothesis import settings

from namedmutex import NamedMutex
from namedmutex._ownership import callers

from .support import backends
from .support.peer import Peer

BACKENDS = [f"{backends.__name__}.{m.name}" for m in pkgutil.iter_modules(backends.__path__)]
pytest_plugins = [*BACKENDS, "tests.support.selection"]

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    # A shell's `&` and nohup ignore these signals, and every child process would inherit that.
    for name in ("SIGINT", "SIGQUIT", "SIGHUP"):
        number = getattr(signal, name, None)
        if number is not None and signal.getsignal(number) is signal.SIG_IGN:
            signal.signal(
                number, signal.default_int_handler if name == "SIGINT" else lambda *_: None
            )
    config.addinivalue_line("markers", "needs(*features): skip on a backend that lacks one")
    config.addinivalue_line("markers", "backends(*ids): run on these backends only")


def pytest_generate_tests(metafunc):
    if "backend" in metafunc.fixturenames:
        marker = metafunc.definition.get_closest_marker("backends")
        known = [id for plugin in BACKENDS for id in importlib.import_module(plugin).IDS]
        ids = [id for id in known if marker is None or id in marker.args]
        metafunc.parametrize("backend", ids, indirect=True)


@pytest.fixture(autouse=True)
def nothing_stays_held():
    """A mutex that one test left held would put off the log messages of all later ones."""
    yield
    caller = callers.current()
    for state in list(caller.held):
        state.abandon(caller)


@pytest.fixture
def backend(request):
    backend = request.getfixturevalue(f"{request.param}_backend")
    needs = [feature for marker in request.node.iter_markers("needs") for feature in marker.args]
    for feature in [*needs, request.node.originalname]:
        if feature in backend.lacks:
            pytest.skip(backend.lacks[feature])
    return backend


@pytest.fixture
def name():
    return f"test-{uuid.uuid4().hex}"


@pytest.fixture
def make(backend, name):
    """Gets handles on the backend, by default of the test's own name, and closes them after."""
    handles = []

    def make(name=name, how=NamedMutex, **options):
        handles.append(how(name, **{"location": backend.location, **options}))
        return handles[-1]

    yield make
    for handle in handles:
        handle.close()


@pytest.fixture
def m(make):
    return make()


@pytest.fixture
def peer(backend, name):
    """Starts processes that know `name` and `location`, and by default have the handle `m`."""
    peers = []

    def peer(code="m = NamedMutex(name, location=location)", **options):
        peers.append(Peer({"name": name, "location": backend.location}, **options))
        peers[-1](code)
        return peers[-1]

    yield peer
    for each in peers:
        each.close()


@pytest.fixture
def owner(m, peer):
    """Another process, which owns `m`."""
    owner = peer()
    assert owner("m.sync.acquire()")
    return owner


@pytest.fixture(
    params=["proactor", "selector", "trio"]
    if sys.platform == "win32"
    else ["asyncio", "uvloop", "trio"]
)
def run(request, backend):
    """Runs an async function on each kind of event loop."""
    if request.param in backend.lacks:
        pytest.skip(backend.lacks[request.param])
    if request.param == "trio":
        return lambda main, *args: anyio.run(main, *args, backend="trio")
    options = {"use_uvloop": request.param == "uvloop"}
    if request.param == "selector":
        options = {"loop_factory": asyncio.SelectorEventLoop}
    return lambda main, *args: anyio.run(main, *args, backend_options=options)
