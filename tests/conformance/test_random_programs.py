"""Random programs of blocks, generators, tasks, pool threads and cancellation, beside a model.

The model is a set of open blocks, a count of levels taken by hand, and whose they are. Every
attempt is a try, so each step has one right result.
"""

import asyncio
import contextlib
import contextvars
import itertools
import logging
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from namedmutex import MutexTimeoutError, NotOwnerError, WaitResult, hold_all, hold_any

from ..support import async_until, in_thread, waiting

ACQUIRED, ABANDONED, TIMEOUT = WaitResult


class Model:
    def __init__(self):
        self.owner, self.blocks, self.by_hand = None, set(), 0
        self.ended, self.abandoned = set(), False

    def acquire(self, actor, block=None):
        if self.owner not in (None, actor):
            return TIMEOUT
        result = ABANDONED if self.abandoned else ACQUIRED
        self.owner, self.abandoned = actor, False
        if block is None:
            self.by_hand += 1
        else:
            self.blocks.add(block)
        return result

    def settle(self):
        if not self.blocks and (not self.by_hand or self.owner in self.ended):
            self.abandoned |= self.by_hand > 0
            self.owner, self.by_hand = None, 0


class Task:
    """An actor that lasts: it runs the steps that it is sent, until it is cancelled."""

    def __init__(self):
        self.steps = asyncio.Queue()
        self.task = asyncio.create_task(self.serve())

    async def serve(self):
        while True:
            step, answer = await self.steps.get()
            try:
                result = step()
                answer.set_result(await result if hasattr(result, "__await__") else result)
            except Exception as error:
                answer.set_exception(error)

    async def do(self, step):
        self.steps.put_nowait((step, answer := asyncio.get_running_loop().create_future()))
        return await answer

    async def cancel(self):
        self.task.cancel()
        await asyncio.wait([self.task])


def result_of(got):
    return ABANDONED if got.abandoned else ACQUIRED


def plain_block(m, hold):
    try:
        with hold as got:
            yield result_of(got)
            assert m.owned()
            with m.hold(0):
                pass
    except MutexTimeoutError:
        yield TIMEOUT


async def async_block(m, hold):
    try:
        async with hold as got:
            yield result_of(got)
            assert m.owned()
    except MutexTimeoutError:
        yield TIMEOUT


class Program:
    def __init__(self, m, seed, pool):
        self.m, self.random, self.pool, self.model = m, random.Random(seed), pool, Model()
        self.tasks = [Task(), Task()]
        self.jobs = itertools.count()

    async def run_somewhere(self, step, needs_task=False, by_hand=False):
        """Returns who ran the step, and its result. Jobs and new threads end with their step."""
        kinds = ["task"] if needs_task else ["task", "thread"] + ["job"] * (not by_hand)
        if (kind := self.random.choice(kinds)) == "task":
            task = self.random.choice(self.tasks)
            return task, await task.do(step)
        self.model.ended.add(actor := next(self.jobs))
        if kind == "thread":
            return actor, in_thread(step)
        return actor, self.pool.submit(contextvars.copy_context().run, step).result()

    async def enter(self):
        m = self.m
        hold = self.random.choice([m.hold(0), hold_any([m], 0), hold_all([m], 0)])
        is_async = self.random.random() < 0.5
        block = (async_block if is_async else plain_block)(m, hold)
        advance = anext if is_async else next
        actor, result = await self.run_somewhere(lambda: advance(block), is_async)
        assert result is self.model.acquire(actor, block)
        self.open.append(block)

    async def leave(self):
        if self.open:
            block = self.open.pop(self.random.randrange(len(self.open)))
            if is_async := hasattr(block, "aclose"):
                steps = [block.aclose, lambda: anext(block, None)]
            else:
                steps = [block.close, lambda: next(block, None)]
            await self.run_somewhere(self.random.choice(steps), is_async)
            self.model.blocks.discard(block)

    async def acquire(self):
        actor, result = await self.run_somewhere(lambda: self.m.sync.acquire(False), by_hand=True)
        assert result is self.model.acquire(actor)

    async def release(self):
        task = self.random.choice(self.tasks)
        if self.model.owner is not task:
            with pytest.raises(NotOwnerError):
                await task.do(self.m.release)
        elif self.model.by_hand:
            await task.do(self.m.release)
            self.model.by_hand -= 1

    async def cancel_a_task(self):
        task = self.tasks.pop(self.random.randrange(2))
        await task.cancel()
        self.model.ended.add(task)
        self.tasks.append(Task())

    async def cancel_a_wait(self):
        if self.model.owner is not None:
            waiter = asyncio.create_task(self.m.hold()(asyncio.sleep)(0))
            await async_until(lambda: waiting(self.m))
            waiter.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await waiter
            assert waiter.cancelled()

    async def play(self, steps):
        self.open = []
        moves = [self.enter, self.leave, self.leave, self.acquire, self.release, self.release]
        moves += [self.enter, self.leave, self.cancel_a_task, self.cancel_a_wait]
        for move in [*self.random.choices(moves, k=steps), *[self.leave] * steps]:
            await move()
            self.model.settle()
            if self.open or move != self.leave:
                assert self.m.locked() == (self.model.owner is not None)
        for task in self.tasks:
            await task.cancel()
            self.model.ended.add(task)
        self.model.settle()
        assert self.m.sync.acquire(False) is self.model.acquire(self)
        self.m.release()


@pytest.mark.parametrize("seed", range(6))
async def test_a_random_program_agrees_with_the_model(m, seed, caplog):
    caplog.set_level(logging.ERROR, "namedmutex")
    with ThreadPoolExecutor(1) as pool:
        await Program(m, seed, pool).play(200)
