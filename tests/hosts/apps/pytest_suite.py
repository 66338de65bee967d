"""A user's test suite, which keeps other runs of itself away from the counter."""

import os

import counter
import pytest
import pytest_asyncio

from namedmutex import NamedMutex

mutex = NamedMutex("counter")


@pytest_asyncio.fixture
async def locked():
    async with mutex as got:
        counter.note(got)
        yield


@pytest.mark.asyncio
@pytest.mark.parametrize("number", range(int(os.environ["TESTS"])))
async def test_adds_one(locked, number):
    await counter.add_one_async()
