"""Kills, stops and interrupts processes at random while their threads and tasks share a mutex.

python -m tests.proof.storm --kills 100000

With --handles=churned, every section opens and closes the mutex. With --handles=remembered it also
remembers, all the processes are often killed together, and no death inside may go untold.
"""

import argparse
import asyncio
import contextlib
import gc
import itertools
import logging
import os
import random
import select
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import psutil

from namedmutex import NamedMutex
from namedmutex._backends.posix.waiting.doorbell import Doorbell

from . import storm_worker as w

PATHS = {"linux": "0", "portable": "1", "mixed": "01"}
HANDLES = ("kept", "churned", "remembered")
SEATS = 4
FEWEST_OWNERS_KILLED = 5
PATIENCE = 30


class Storm:
    worker = w.Worker
    handles = HANDLES
    faults = ("hung", "overlaps", "untold", "errors", "left")

    def __init__(self, path, handles, seed):
        self.modes = PATHS[path]
        self.churns = handles != "kept"
        self.remembers = handles == "remembered"
        self.random = random.Random(seed)
        self.witness = w.new_witness()
        self.pids = []
        self.anchor = None  # a handle of ours, which keeps the mutex alive
        self.owners_killed = 0
        # The workers and their children join its process group, so that all can be ended at once.
        self.leader = subprocess.Popen(["cat"], stdin=subprocess.PIPE, process_group=0)

    def start(self, seat):
        seed, mode = self.random.random(), self.random.choice(self.modes)
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])  # until it has its handler
        if (pid := os.fork()) == 0:
            os.setpgid(0, self.leader.pid)
            if self.anchor is not None:
                self.anchor.close()  # or the worker would share it, and so our path
            os.environ["NAMEDMUTEX_PORTABLE"] = mode
            self.worker(self.witness, seat, seed, self.remembers).run(self.churns)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
        self.witness[w.DOOMED + pid] = 0
        return pid

    def kill(self, pid):
        self.witness[w.DOOMED + pid] = 1
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
        self.owners_killed += self.witness[w.INSIDE] >> 32 == pid

    def kill_all(self):
        """No handle survives this, and the successors all open the name at once."""
        self.await_an_owner()
        for pid in self.pids:
            self.witness[w.DOOMED + pid] = 1
            os.kill(pid, signal.SIGKILL)
        for pid in self.pids:
            self.kill(pid)
        self.pids = [self.start(seat) for seat in range(SEATS)]

    def strike(self):
        """Does one random thing, and returns whether it was a kill."""
        time.sleep(self.random.uniform(0, 0.001))
        seat, luck = self.random.randrange(SEATS), self.random.random()
        inside = self.witness[w.INSIDE] >> 32
        if inside in self.pids and self.random.random() < 0.5:
            seat = self.pids.index(inside)
        pid = self.pids[seat]
        if luck < 0.35:
            os.kill(pid, signal.SIGINT)
        elif luck < 0.5:
            os.kill(pid, signal.SIGSTOP)
            time.sleep(0.08 if luck < 0.352 else self.random.uniform(0, 0.002))
            os.kill(pid, signal.SIGCONT)
        elif luck < 0.7 and self.remembers:
            self.kill_all()
        else:
            self.kill(pid)
            self.pids[seat] = self.start(seat)
        return luck >= 0.5

    def await_an_owner(self):
        """For a moment only, so that some kills strike while the workers are still opening."""
        deadline = time.monotonic() + self.random.choice([0, 0.05])
        while self.witness[w.INSIDE] >> 32 not in self.pids and time.monotonic() < deadline:
            time.sleep(0.0001)

    def use_again(self):
        """The last death must be told too, and the clean release then removes the file."""
        with contextlib.closing(NamedMutex(w.NAME)) as mutex, mutex.hold(PATIENCE) as got:
            self.witness[w.UNTOLD] += bool(self.witness[w.INSIDE]) and not got.abandoned

    def all_get_on(self):
        """A calm spell, since the next kill could end a hang unnoticed."""
        progress = self.witness[w.PROGRESS : w.PROGRESS + SEATS]
        before, deadline = progress.tolist(), time.monotonic() + PATIENCE
        while any(now < then + 2 for now, then in zip(progress, before, strict=True)):
            if time.monotonic() > deadline:
                return False
            time.sleep(0.001)
        return True

    def run(self, kills):
        ended, alive = os.pipe()  # every descendant has it open
        self.anchor = None if self.churns else NamedMutex(w.NAME)
        self.pids = [self.start(seat) for seat in range(SEATS)]
        done, hung = 0, False
        try:
            # On a busy machine, a short storm's kills could all miss the owner and prove nothing.
            while (done < kills or self.owners_killed < FEWEST_OWNERS_KILLED) and not hung:
                if self.strike():
                    done += 1
                    hung = done % 40 == 0 and not self.all_get_on()
            hung = hung or not self.all_get_on()
        finally:
            for pid in self.pids:
                self.kill(pid)
            os.close(alive)
            hung |= not select.select([ended], [], [], PATIENCE)[0]  # an orphan still waits
            os.killpg(self.leader.pid, signal.SIGKILL)
            self.leader.communicate()
        os.close(ended)
        if self.remembers and not hung:
            self.use_again()
        (self.anchor or NamedMutex(w.NAME)).close()
        cells = {"sections": w.SECTIONS, "told": w.TOLD, "overlaps": w.OVERLAPS}
        cells |= {"untold": w.UNTOLD, "errors": w.ERRORS}
        return {"kills": done, "hung": hung} | {key: self.witness[i] for key, i in cells.items()}


def mark_bells():
    """Start our sockets' names alike, since their directory is everyone's. Return that start."""
    mark, create = int.from_bytes(os.urandom(3)), Doorbell.__init__

    def create_marked(bell, *arguments):
        create(bell, *arguments)
        bell.number = mark << 40 | bell.number % (1 << 40)

    Doorbell.__init__ = create_marked
    return f"namedmutex-bell-{mark:06x}"


def left_behind(directory, bells):
    """A process that is exiting can close the pipe a moment before it closes the object."""
    deadline = time.monotonic() + PATIENCE
    while True:
        NamedMutex(w.NAME).close()
        files = [path for path in Path(directory).rglob("*") if path.is_file()]
        files += Path("/tmp").glob(f"{bells}*")
        if not files or time.monotonic() > deadline:
            for path in files:
                path.unlink(missing_ok=True)
            return len(files)


def main(kind=Storm, description=__doc__):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--kills", type=int, default=600, help="in all")
    parser.add_argument("--path", choices=PATHS, action="append")
    parser.add_argument("--handles", choices=kind.handles, action="append")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore", DeprecationWarning)  # about forking with threads
    logging.disable()
    # Load all that the workers need once, and keep their collectors off these pages.
    psutil.Process().as_dict(["name", "status", "username", "create_time", "num_threads"])
    asyncio.run(asyncio.sleep(0))
    gc.freeze()
    storms = list(itertools.product(options.path or PATHS, options.handles or kind.handles))
    bells, failed = mark_bells(), False
    for path, handles in storms:
        with tempfile.TemporaryDirectory(dir="/dev/shm" if sys.platform == "linux" else None) as at:
            os.environ["NAMEDMUTEX_DIR"] = at
            result = kind(path, handles, options.seed).run(-(-options.kills // len(storms)))
            result["left"] = left_behind(at, bells)
        print(path, handles, *(f"{key}={value:d}" for key, value in result.items()), flush=True)
        failed |= any(result[key] for key in kind.faults)
    return failed


if __name__ == "__main__":
    sys.exit(main())
