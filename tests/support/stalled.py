"""The check that a key which is slow to open stalls no loop, for each way of being slow."""

import anyio
import pytest

from namedmutex import MutexTimeoutError


async def time_out_while_opening(keyed, key):
    async def tick():
        while True:
            ticks.append(await anyio.sleep(0.001))

    async def request():
        with pytest.raises(MutexTimeoutError, match=f"/{key}' to open"):
            async with keyed.hold(key, 0.05):
                pytest.fail("entered")

    ticks = []
    async with anyio.create_task_group() as ticking:
        ticking.start_soon(tick)
        async with anyio.create_task_group() as requests:
            for _ in range(3):
                requests.start_soon(request)
        ticking.cancel_scope.cancel()
    assert len(ticks) > 3
