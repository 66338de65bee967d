"""Kills and stops processes at random while their threads and tasks share a read-write lock.

python -m tests.proof.rwlock_storm --kills 20000

The workers note what they do in shared memory that the lock knows nothing of. With `--victims
readers`, only processes that never write are killed, so that any report is a false one.
"""

import argparse
import asyncio
import contextlib
import gc
import itertools
import logging
import mmap
import os
import random
import signal
import sys
import tempfile
import threading
import time
import traceback
from pathlib import Path

import psutil

from namedmutex import MutexTimeoutError, NamedRWLock
from namedmutex._objects.opening import backend_for

PATHS = {"linux": "0", "portable": "1"} if sys.platform == "linux" else {"portable": "1"}
VICTIMS = ("all", "readers")
NAME = "storm"
WORKERS, ACTORS = 5, 3  # each worker has a thread and two tasks
FEWEST_KILLED_INSIDE = 5
PATIENCE = 30

FAULTS = ("overlaps", "untold", "false_reports", "errors")
COUNTS = ("reads", "writes", "told", *FAULTS)
TORN = len(COUNTS)  # 1 from the start of a write until its end
DOOMED = TORN + 1  # for each worker
INSIDE = DOOMED + WORKERS  # for each actor: READING, WRITING or 0
PROGRESS = INSIDE + WORKERS * ACTORS
READING, WRITING = 1, 2


class Worker:
    def __init__(self, witness, number, victims, seed):
        self.witness, self.number, self.victims = witness, number, victims
        self.random = random.Random(seed)
        self.writes = victims == "all" or number == 0

    def count(self, what):
        self.witness[COUNTS.index(what)] += 1

    def choose(self):
        """The next block, sometimes of a new object, and what it does."""
        if self.random.random() < 0.05:
            self.open()
        timeout = self.random.choice([None, None, None, 0, 0.001])
        if self.writes and self.random.random() < 0.25:
            return self.lock.write(timeout), WRITING
        return self.lock.read(timeout), READING

    def open(self):
        self.lock = NamedRWLock(NAME, abandon_on_error=True)

    @contextlib.contextmanager
    def watched(self, actor, role, got):
        witness, cell = self.witness, self.number * ACTORS + actor
        witness[INSIDE + cell] = role
        try:
            self.look_around(cell, role)
            if got.abandoned:
                self.count("told" if self.victims == "all" else "false_reports")
            elif witness[TORN]:
                self.count("untold")
            if role == WRITING:
                witness[TORN] = 1
            yield
            self.look_around(cell, role)
            if role == WRITING:
                witness[TORN] = 0
            self.count("writes" if role == WRITING else "reads")
            witness[PROGRESS + cell] += 1
        finally:
            witness[INSIDE + cell] = 0

    def look_around(self, own, role):
        witness = self.witness
        for cell in range(WORKERS * ACTORS):
            if cell == own or not (other := witness[INSIDE + cell]) or WRITING not in (role, other):
                continue
            # A dead worker's cells are cleared before its mark is, and so are read again after.
            if not witness[DOOMED + cell // ACTORS] and witness[INSIDE + cell] == other:
                self.count("overlaps")

    def in_thread(self):
        while True:
            hold, role = self.choose()
            with contextlib.suppress(MutexTimeoutError), hold as got, self.watched(0, role, got):
                time.sleep(self.random.uniform(0, 0.0004))

    async def in_task(self, actor):
        while True:
            hold, role = self.choose()
            may_fail = role == READING or self.victims == "all"
            patience = self.random.uniform(0, 0.002) if self.random.random() < 0.2 else None
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(patience if may_fail else None), hold as got:
                    with self.watched(actor, role, got):
                        await asyncio.sleep(self.random.choice([0, 0, 0.0001]))
            await asyncio.sleep(0)

    def guarded(self, function):
        try:
            function()
        except BaseException:
            traceback.print_exc()
            self.count("errors")
        os._exit(1)

    def run(self):
        async def tasks():
            await asyncio.gather(self.in_task(1), self.in_task(2))

        self.open()
        threading.Thread(target=self.guarded, args=[self.in_thread]).start()
        asyncio.run(tasks())


class Storm:
    def __init__(self, path, victims, seed):
        self.path, self.victims = path, victims
        self.random = random.Random(seed)
        self.witness = memoryview(mmap.mmap(-1, mmap.PAGESIZE)).cast("q")
        self.aimed_at = WRITING if victims == "all" else READING
        self.pids = {}
        self.killed_inside = 0

    def start(self, number):
        worker = Worker(self.witness, number, self.victims, self.random.random())
        if (pid := os.fork()) == 0:
            os.environ["NAMEDMUTEX_PORTABLE"] = PATHS[self.path]
            worker.guarded(worker.run)
        self.pids[number] = pid

    def cells(self, first, number):
        return self.witness[first + number * ACTORS :][:ACTORS]

    def kill(self, number):
        self.witness[DOOMED + number] = 1
        os.kill(pid := self.pids.pop(number), signal.SIGKILL)
        os.waitpid(pid, 0)
        inside = self.cells(INSIDE, number)
        self.killed_inside += self.aimed_at in inside
        for actor in range(ACTORS):
            inside[actor] = 0
        self.witness[DOOMED + number] = 0

    def await_holders(self, numbers):
        """Those who are inside, as soon as any is. Blind kills would seldom hit a writer."""
        deadline = time.monotonic() + 0.1
        while True:
            inside = [each for each in numbers if self.aimed_at in self.cells(INSIDE, each)]
            if inside or time.monotonic() > deadline:
                return inside
            time.sleep(0.0001)

    def strike(self):
        """Does one random thing, and returns whether it was a kill."""
        time.sleep(self.random.uniform(0, 0.004))
        numbers = range(self.victims == "readers", WORKERS)
        inside = self.await_holders(numbers) if self.random.random() < 0.4 else []
        number = self.random.choice(inside or numbers)
        if self.random.random() < 0.2:
            os.kill(self.pids[number], signal.SIGSTOP)
            time.sleep(self.random.uniform(0, 0.002))
            os.kill(self.pids[number], signal.SIGCONT)
            return False
        self.kill(number)
        self.start(number)
        return True

    def all_get_on(self):
        """A calm spell, since the next kill could end a hang unnoticed."""
        progress = self.witness[PROGRESS:][: WORKERS * ACTORS]
        before, deadline = progress.tolist(), time.monotonic() + PATIENCE
        while any(now == then for now, then in zip(progress, before, strict=True)):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.001)
        return True

    def counts(self):
        return dict(zip(COUNTS, self.witness, strict=False))

    def run(self, kills):
        done, hung = 0, False
        try:
            for number in range(WORKERS):
                self.start(number)
            while done < kills or self.killed_inside < FEWEST_KILLED_INSIDE:
                if self.strike():
                    done += 1
                    hung = done % 20 == 0 and not self.all_get_on()
                if hung or any(self.counts()[fault] for fault in FAULTS):
                    break
            hung = hung or not self.all_get_on()
        finally:
            for number in list(self.pids):
                self.kill(number)
        return {"kills": done, "inside": self.killed_inside, "hung": hung} | self.counts()


def left_behind(directory):
    """What neither a clean write nor `namedmutex clean` removes."""
    with contextlib.closing(NamedRWLock(NAME)) as lock, lock.write(PATIENCE):
        pass
    backend_for(None)[0].clean(None)
    return sum(path.is_file() for path in Path(directory).rglob("*"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=600, help="in all")
    parser.add_argument("--path", choices=PATHS, action="append")
    parser.add_argument("--victims", choices=VICTIMS, action="append")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    logging.getLogger("namedmutex").setLevel(logging.ERROR)
    # Load all that the workers need once, and keep their collectors off these pages.
    psutil.Process().as_dict(["name", "status", "username", "create_time", "num_threads"])
    asyncio.run(asyncio.sleep(0))
    gc.freeze()
    storms = list(itertools.product(options.path or PATHS, options.victims or VICTIMS))
    failed = False
    for path, victims in storms:
        with tempfile.TemporaryDirectory(dir="/dev/shm" if sys.platform == "linux" else None) as at:
            os.environ["NAMEDMUTEX_DIR"] = at
            result = Storm(path, victims, options.seed).run(-(-options.kills // len(storms)))
            result["left"] = left_behind(at)
        print(path, victims, *(f"{key}={value:d}" for key, value in result.items()), flush=True)
        failed |= any(result[key] for key in ("hung", "left", *FAULTS))
    return failed


if __name__ == "__main__":
    sys.exit(main())
