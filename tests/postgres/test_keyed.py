"""Opening a key means asking the server, which may not answer."""

import socket

import anyio
import pytest

from namedmutex import KeyedMutex, MutexError, MutexTimeoutError

from ..support import PATIENCE, until
from ..support.backends.postgres import free_port
from ..support.stalled import time_out_while_opening


@pytest.mark.parametrize("library", ["asyncio", "trio"])
def test_the_timeout_covers_opening_and_the_loop_goes_on(library):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"postgresql://u@127.0.0.1:{silent.getsockname()[1]}/d?connect_timeout={PATIENCE}"
        keyed = KeyedMutex("p", location=url)
        anyio.run(time_out_while_opening, keyed, "a", backend=library)
        if library == "asyncio":
            with pytest.raises(MutexTimeoutError, match="to open"), keyed.hold("a", 0.05):
                pytest.fail("entered")
    from namedmutex._waiting import background

    until(lambda: not background._running)


async def test_a_failure_to_open_reaches_the_caller():
    keyed = KeyedMutex("p", location=f"postgresql://u:secret@127.0.0.1:{free_port()}/d")
    with pytest.raises(MutexError, match=r"127\.0\.0\.1") as caught:
        async with keyed.hold("a"):
            pytest.fail("entered")
    assert "secret" not in f"{caught.value} {keyed!r}"
