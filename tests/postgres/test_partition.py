"""The server and the holder in two network namespaces, whose link starts to drop everything."""

import os
import subprocess
import sys

import pytest

from namedmutex import WaitResult
from namedmutex._postgres.address import Address

from ..support.backends.postgres import Cluster, unprivileged
from ..support.tools import require
from .helpers import ACCOUNT, FENCED_WRITE

pytestmark = pytest.mark.backends("postgres")
SERVER, CLIENT = "192.0.2.1", "192.0.2.2"


class Namespace:
    """It lasts as long as its `cat` does."""

    def __init__(self):
        self.keeper = subprocess.Popen(
            ["unshare", "--net", "cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
        )
        self.keeper.stdin.write(b"\n")
        assert self.keeper.stdout.readline() == b"\n"
        self.prefix = ["nsenter", f"--net=/proc/{self.keeper.pid}/ns/net"]

    def run(self, *commands):
        for command in commands:
            subprocess.run([*self.prefix, *command.split()], check=True)

    def close(self):
        self.keeper.communicate()


@pytest.fixture
def network(cluster):
    """A cluster, its namespace, and another one."""
    if sys.platform != "linux" or os.geteuid():
        pytest.skip("network namespaces need Linux and root")
    require("unshare", "nsenter", "ip", "nft")
    if subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode:
        pytest.skip("this container may not make network namespaces")
    near, far, server = Namespace(), Namespace(), Cluster()
    try:
        near.run(f"ip link add wire type veth peer name wire netns {far.keeper.pid}")
        for namespace, address in ((near, SERVER), (far, CLIENT)):
            namespace.run(
                f"ip address add {address}/30 dev wire", "ip link set wire up", "ip link set lo up"
            )
        user = unprivileged()
        server.start(
            SERVER, [*near.prefix, f"--setuid={user['user']}", f"--setgid={user['group']}"]
        )
        yield server, near, far
    finally:
        server.remove()
        near.close()
        far.close()


def test_a_cut_off_holder_gives_up_before_the_server_frees_its_lock(network, peer):
    server, near, far = network
    url = f"postgresql://admin@{SERVER}:{server.port}/postgres?tcp_user_timeout=2000"
    start = f"""
        import asyncio, psycopg, time
        m = NamedMutex(name, location={url!r})

        def write(balance, fence):
            with psycopg.connect({url!r}) as db:
                return db.execute({FENCED_WRITE!r}, (balance, fence, fence)).rowcount
    """
    heir, holder = peer(start, prefix=near.prefix), peer(start, prefix=far.prefix)
    heir(f"with psycopg.connect({url!r}) as db: db.execute({ACCOUNT!r})")
    holder.begin("""
        async def main():
            global fence
            try:
                async with m:
                    fence = m.fence
                    answer(write(1, fence))
                    await asyncio.sleep(60)
            except MutexLostError:
                return time.monotonic()

        asyncio.run(main())
    """)
    assert holder.result() == 1
    heir.begin_waiting("m.sync.acquire(), time.monotonic()")

    near.run("nft add table inet cut")
    for hook, direction in (("input", "iifname"), ("output", "oifname")):
        near.run(
            f"nft add chain inet cut {hook} {{ type filter hook {hook} priority 0 ; }}",
            f"nft add rule inet cut {hook} {direction} wire drop",
        )
    gave_up, (result, took_over) = holder.result(), heir.result()
    assert result is WaitResult.ABANDONED
    assert gave_up < took_over
    assert heir("write(2, m.fence)") == 1

    near.run("nft delete table inet cut")
    assert holder("write(3, fence)") == 0
    heir("m.release()")
    assert holder("m.sync.acquire(timeout=20)") is WaitResult.ACQUIRED


def test_by_default_the_client_waits_10_seconds_and_the_server_30(m):
    connection = m._handle.state.lock.session.connection
    client = connection.info.get_parameters()
    idle, interval, count = (int(client[f"keepalives_{x}"]) for x in ("idle", "interval", "count"))
    assert (idle + interval * count, client["tcp_user_timeout"]) == (10, "10000")

    def setting(name):
        return m._handle.state.lock.session.worker.ask(
            lambda: int(connection.row(f"SELECT current_setting('{name}')")[0])
        ).result()

    idle, interval, count = (setting(f"tcp_keepalives_{x}") for x in ("idle", "interval", "count"))
    assert idle + interval * count == 30
    assert sys.platform != "linux" or setting("tcp_user_timeout") == 30000


@pytest.mark.parametrize("silence_ms", [2000, 2999, 4000, 7500, 10_000, 61_000, 3_600_000])
def test_at_any_setting_a_holder_that_sends_late_still_gives_up_first(backend, silence_ms):
    address = Address(f"postgresql://127.0.0.1/db?tcp_user_timeout={silence_ms}")
    idle, interval, count = map(int, address.server_keepalives().values())
    # The server may have heard nothing for `idle` seconds when the link is cut.
    assert min(interval * count, address.server_silence_ms / 1000 - idle) >= 2 * silence_ms / 1000
    assert int(address.client_options()["keepalives_count"]) >= 1
