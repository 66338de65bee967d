"""The PostgreSQL backend against hand-written SQL, on servers of its own.

Run `python -m tests.benchmarks.postgres`. The contestants take turns, and each figure is the
median of the rounds. The targets: 1.5 times the SQL by hand for a free mutex, 3 times for a
hand-over, 0.5 s to replace a killed owner, and 10 statements a second while waiting.
"""

import argparse
import asyncio
import random
import statistics
import time
from contextlib import ExitStack, closing

import psycopg

from namedmutex import NamedMutex

from ..support import until
from ..support.backends.postgres import Cluster, queued
from ..support.peer import Peer
from .report import figure

BY_HAND = (
    "SELECT pg_advisory_lock(1)",
    "UPDATE by_hand SET held = true, fence = fence + 1 WHERE id = 1 RETURNING fence",
    "UPDATE by_hand SET held = false WHERE id = 1",
    "SELECT pg_advisory_unlock(1)",
)

# How a process acquires and releases, for the hand-over.
CONNECT = """
import psycopg
db = psycopg.connect(url, autocommit=True, prepare_threshold=0)
"""
CONTESTANTS = {
    "ours": """
m = NamedMutex("benchmark", location=url)
acquire, release = m.sync.acquire, m.release
""",
    "by hand": f"""{CONNECT}
acquire = lambda: [db.execute(statement) for statement in {BY_HAND[:2]}]
release = lambda: [db.execute(statement) for statement in {BY_HAND[2:]}]
""",
    "bare lock": f"""{CONNECT}
acquire = lambda: db.execute({BY_HAND[0]!r})
release = lambda: db.execute({BY_HAND[3]!r})
""",
}
WAIT = "acquire(); now = time.monotonic(); release(); now"
MANY = "ms = [NamedMutex(str(number), location=url) for number in range(200)]"
WAIT_FOR_MANY = """
import asyncio

async def main():
    await asyncio.gather(*(m.acquire() for m in ms))

asyncio.run(main())
"""


def blocking_by_hand(url, count):
    with psycopg.connect(url, autocommit=True, prepare_threshold=0) as connection:
        start = time.perf_counter()
        for _ in range(count):
            for statement in BY_HAND:
                connection.execute(statement)
        return (time.perf_counter() - start) / count


def blocking(url, count):
    with closing(NamedMutex("benchmark", location=url)) as m:
        start = time.perf_counter()
        for _ in range(count):
            with m:
                pass
        return (time.perf_counter() - start) / count


async def async_by_hand(url, count):
    connecting = psycopg.AsyncConnection.connect(url, autocommit=True, prepare_threshold=0)
    async with await connecting as connection:
        start = time.perf_counter()
        for _ in range(count):
            for statement in BY_HAND:
                await connection.execute(statement)
        return (time.perf_counter() - start) / count


async def asynchronous(url, count):
    with closing(NamedMutex("benchmark", location=url)) as m:
        start = time.perf_counter()
        for _ in range(count):
            async with m:
                pass
        return (time.perf_counter() - start) / count


def create_and_close(url, count):
    with closing(NamedMutex("keeps the connection", location=url)):
        start = time.perf_counter()
        for _ in range(count):
            NamedMutex("benchmark", location=url).close()
        return (time.perf_counter() - start) / count


def on_a_loop(function):
    return lambda url, count: asyncio.run(function(url, count))


def process(cluster, code):
    peer = Peer({"url": cluster.url})
    peer(f"import time\n{code}")
    return closing(peer)


def begin_waiting(cluster, waiter):
    """Return once the waiter has been in either kind of queue for a while."""
    waiter.begin(WAIT)
    until(lambda: queued(cluster) or cluster.sql("SELECT FROM pg_locks WHERE NOT granted"))
    time.sleep(random.uniform(0.03, 0.06))


def hand_overs(cluster, count):
    """For each contestant, the seconds from the start of a release to the next acquire's end."""
    samples = {name: [] for name in CONTESTANTS}
    with ExitStack() as stack:
        pairs = {
            name: [stack.enter_context(process(cluster, code)) for _ in range(2)]
            for name, code in CONTESTANTS.items()
        }
        for _ in range(count):
            for name, (owner, waiter) in pairs.items():
                owner("acquire(); None")
                begin_waiting(cluster, waiter)
                released = owner("now = time.monotonic(); release(); time.sleep(0.01); now")
                samples[name].append(waiter.result() - released)
    return {name: statistics.median(each) for name, each in samples.items()}


def longest_after_a_kill(cluster, count):
    """The most seconds from killing an owner to the end of its waiter's acquire."""
    samples = []
    quiet = "import logging; logging.disable()"
    with process(cluster, quiet + CONTESTANTS["ours"]) as waiter:
        for _ in range(count):
            with process(cluster, CONTESTANTS["ours"] + "acquire()") as owner:
                begin_waiting(cluster, waiter)
                time.sleep(random.uniform(0.3, 0.6))  # at any point between two slow polls
                killed = time.monotonic()
                owner.kill()
                samples.append(waiter.result() - killed)
    return max(samples)


def statements_a_second(cluster, seconds):
    """What a process sends while it waits for 200 mutexes, by the server's log."""
    cluster.sql("ALTER ROLE admin SET log_statement = 'all'")
    with process(cluster, MANY) as owner, process(cluster, MANY) as waiter:
        cluster.sql("ALTER ROLE admin RESET log_statement")
        owner("[m.sync.acquire() for m in ms]")
        waiter.begin(WAIT_FOR_MANY)
        until(lambda: len(queued(cluster)) == 200)
        (session,) = cluster.sessions(waiter.pid)
        log = cluster.directory / "log"
        before = log.read_text().count(f"[{session}] LOG:")
        time.sleep(seconds)
        return (log.read_text().count(f"[{session}] LOG:") - before) / seconds


UNCONTENDED = {
    "`with m`, free": (blocking, blocking_by_hand),
    "`async with m`, free": (on_a_loop(asynchronous), on_a_loop(async_by_hand)),
    "Create and close, once connected": (create_and_close,),
}


def report(cluster, rounds, count):
    def row(title, ours, peer="", ratio=""):
        cells = (title, "on" if cluster.fsync else "off", ours, peer, ratio)
        print("|", " | ".join(cells), "|", flush=True)

    def compare(title, ours, peer=None):
        beside = () if peer is None else (figure(peer, "s"), f"{ours / peer:.2f}")
        row(title, figure(ours, "s"), *beside)

    for title, contestants in UNCONTENDED.items():
        samples = [[each(cluster.url, count) for each in contestants] for _ in range(rounds)]
        compare(title, *map(statistics.median, zip(*samples, strict=True)))
    times = hand_overs(cluster, 6 * rounds)
    compare("Hand-over", times["ours"], times["by hand"])
    compare("Hand-over, beside the bare lock", times["ours"], times["bare lock"])
    if cluster.fsync:
        compare("A killed owner is replaced, at worst", longest_after_a_kill(cluster, rounds))
        rate = statements_a_second(cluster, 5)
        row("Statements a second, waiting for 200 mutexes", f"{rate:.1f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--count", type=int, default=300, help="operations in each round")
    options = parser.parse_args()
    print("| Measure | fsync | namedmutex | By hand | Ratio |\n|---|---|---|---|---|")
    for fsync in (True, False):
        cluster = Cluster(fsync)
        try:
            cluster.start()
            cluster.sql("""
                CREATE TABLE by_hand (id int PRIMARY KEY, held bool, fence bigint);
                INSERT INTO by_hand VALUES (1, false, 0)
            """)
            report(cluster, options.rounds, options.count)
        finally:
            cluster.remove()


if __name__ == "__main__":
    main()
