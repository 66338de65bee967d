"""One process in the semaphore's storm. The witness has a cell for each slot."""

import contextlib
import os
import threading

from namedmutex import NamedSemaphore

from . import storm_worker as w

LIMIT = 2
# More of the witness's cells. Each slot has one for its holder, and one that counts its uses.
EXCESS, TOGETHER, HOLDER, USES = 20, 21, 30, 40


def open_semaphore():
    return NamedSemaphore(w.NAME, LIMIT)


class Worker(w.Worker):
    def run(self, churns):
        self.shared = None if churns else open_semaphore()
        super().run(churns=True)  # so that it keeps no mutex

    def handle(self):
        if self.shared is None:
            return contextlib.closing(open_semaphore())
        return contextlib.nullcontext(self.shared)

    def plan(self, semaphore):
        timeout = self.random.choice([0, 0.0005, 0.01]) if self.random.random() < 0.15 else None
        return semaphore.hold(timeout), None, self.random.choice([0, 0.0002, 0.0005])

    def count(self, cell, happened=True):
        if happened:  # adding 0 could overwrite what another slot's holder adds
            self.witness[cell] += 1

    def check_in(self, slot, pid, _):
        """Holders whose indexes are distinct and below the limit can't outnumber it."""
        witness, cell, me = self.witness, HOLDER + slot.index, pid << 32 | next(self.visits)
        self.count(EXCESS, not 0 <= slot.index < LIMIT)
        if last := witness[cell]:
            is_alive = last != w.LEFT_ON_PURPOSE and not witness[w.DOOMED + (last >> 32)]
            self.count(w.OVERLAPS, is_alive)
            self.count(w.UNTOLD, not slot.abandoned)
        witness[cell] = witness[w.INSIDE] = me  # the storm aims at the latest to enter
        self.count(TOGETHER, all(witness[HOLDER : HOLDER + LIMIT]))
        self.count(w.TOLD, slot.abandoned)
        for counter in (w.SECTIONS, USES + slot.index, w.PROGRESS + self.seat):
            self.count(counter)
        return cell, me

    def check_out(self, visit, mark=0):
        cell, me = visit
        self.count(w.OVERLAPS, self.witness[cell] != me)
        self.witness[cell] = mark
        if self.witness[w.INSIDE] == me:
            self.witness[w.INSIDE] = 0

    def end_as_a_holder(self):
        with self.handle() as semaphore:
            slot, _ = semaphore._acquire()
            self.check_out(self.check_in(slot, os.getpid(), None), w.LEFT_ON_PURPOSE)

    def misbehave(self):
        luck = self.random.random()
        if luck < 0.02 and self.shared:
            thread = threading.Thread(target=self.end_as_a_holder)
            thread.start()
            thread.join()
        elif luck < 0.03:
            self.fork_a_child_that_exits_inside()
