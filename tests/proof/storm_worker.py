"""One process in the storm, and the witness that all of them share."""

import asyncio
import contextlib
import itertools
import logging
import mmap
import os
import random
import signal
import sys
import threading
import time
import traceback

from namedmutex import MutexTimeoutError, NamedMutex, WaitResult
from namedmutex._backends import local

NAME = "storm"
ABANDONED = WaitResult.ABANDONED
# The witness's cells. Each seat has one for its progress, and each pid one that says it is doomed.
INSIDE, OBJECT, SECTIONS, TOLD, OVERLAPS, UNTOLD, ERRORS, PROGRESS = range(8)
DOOMED = 64
LEFT_ON_PURPOSE = -1


def new_witness():
    return memoryview(mmap.mmap(-1, 8 * (DOOMED + (1 << 22)))).cast("q")


class Worker:
    def __init__(self, witness, seat, seed, remembers):
        self.remembers = remembers
        self.witness = witness
        self.seat = seat
        self.random = random.Random(seed)
        self.visits = itertools.count(1)
        self.armed = False

    def run(self, churns):
        logging.disable()
        sys.unraisablehook = lambda news: self.complain(news.exc_value)
        threading.excepthook = lambda news: self.complain(news.exc_value)
        signal.signal(signal.SIGINT, self.interrupt)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
        try:
            self.kept = None if churns else NamedMutex(NAME)
            if self.random.random() < 0.2:
                threading.Thread(target=self.visit_for_ever, daemon=True).start()
            if self.random.random() < 0.2:
                asyncio.run(self.run_tasks())
            while True:
                self.misbehave()
                with contextlib.suppress(KeyboardInterrupt):
                    self.armed = True
                    self.visit(interruptible=True)
                    self.armed = False
        except BaseException as error:
            self.complain(error)
        os._exit(1)

    def interrupt(self, *_):
        if self.armed:
            self.armed = False
            raise KeyboardInterrupt

    def complain(self, error):
        if not isinstance(error, KeyboardInterrupt):
            traceback.print_exception(error)
            self.witness[ERRORS] += 1

    @contextlib.contextmanager
    def handle(self):
        mutex = self.kept or NamedMutex(NAME, remember=self.remembers)
        try:
            yield mutex
        finally:
            if mutex is not self.kept:
                mutex.close()

    def plan(self, mutex):
        identity = int.from_bytes(mutex._handle.backend_handle.lock.identity[:7])
        timeout = self.random.choice([0, 0.0005, 0.01]) if self.random.random() < 0.15 else None
        pause = self.random.choice([0, 0, 0.0002])
        return mutex.hold(timeout), identity, pause

    def check_in(self, got, pid, identity):
        w, me = self.witness, pid << 32 | next(self.visits)
        if w[INSIDE]:
            w[OVERLAPS] += w[INSIDE] != LEFT_ON_PURPOSE and not w[DOOMED + (w[INSIDE] >> 32)]
            w[UNTOLD] += got is not ABANDONED and (self.remembers or w[OBJECT] == identity)
        w[INSIDE] = 0
        w[OBJECT] = identity
        w[INSIDE] = me
        w[TOLD] += got is ABANDONED
        w[SECTIONS] += 1
        w[PROGRESS + self.seat] += 1
        return me

    def check_out(self, me, mark=0):
        self.witness[OVERLAPS] += self.witness[INSIDE] != me
        self.witness[INSIDE] = mark

    def visit(self, ending=None, interruptible=False):
        with self.handle() as mutex, contextlib.suppress(MutexTimeoutError):
            hold, identity, pause = self.plan(mutex)
            self.armed |= interruptible
            with hold as got:
                # Ctrl-C may strike anywhere in the library, but not in the witness. Python runs
                # a handler only at a call or a loop, and there is none before this line.
                self.armed &= not interruptible
                me = self.check_in(got, os.getpid(), identity)
                time.sleep(pause)
                self.check_out(me, 0 if ending is None else LEFT_ON_PURPOSE)
                if ending is not None:
                    ending(mutex)
                self.armed |= interruptible

    async def visit_async(self):
        with self.handle() as mutex, contextlib.suppress(MutexTimeoutError):
            hold, identity, pause = self.plan(mutex)
            async with hold as got:
                me = self.check_in(got, os.getpid(), identity)
                try:
                    await asyncio.sleep(pause)
                finally:
                    self.check_out(me)

    def visit_for_ever(self):
        while True:
            self.visit()

    async def run_tasks(self):
        async def cancel_at_random():
            while True:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self.visit_async(), self.random.choice([1e-4, 2e-3, 9]))

        await asyncio.gather(*(cancel_at_random() for _ in range(3)))

    def misbehave(self):
        luck = self.random.random()
        if luck < 0.02:  # a thread that ends as the owner
            thread = threading.Thread(target=self.visit, args=(lambda m: m.sync.acquire(),))
            thread.start()
            thread.join()
        elif luck < 0.03:
            self.fork_a_child_that_exits_inside()
        elif luck < 0.08 and self.remembers:  # neither may erase the news
            local.survey(None)
            local.clean(None)

    def fork_a_child_that_exits_inside(self):
        if (child := os.fork()) == 0:
            try:
                self.witness[DOOMED + os.getpid()] = 0
                self.visit(lambda mutex: os._exit(0))
            except BaseException as error:
                self.complain(error)
            os._exit(0)
        os.waitpid(child, 0)
