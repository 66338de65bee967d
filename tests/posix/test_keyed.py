"""Opening a key can mean waiting for a process that was stopped while it removed the file."""

import fcntl
import os

import pytest

from namedmutex import KeyedMutex

from ..support.stalled import time_out_while_opening
from .helpers import path_of


@pytest.mark.backends("linux", "portable")
async def test_the_timeout_covers_opening_and_the_loop_goes_on(make):
    keyed = make(how=KeyedMutex)
    path = path_of(mutex := keyed.mutex("a"))
    mutex.close()
    with open(path, "wb") as remover:
        fcntl.flock(remover, fcntl.LOCK_EX)
        await time_out_while_opening(keyed, "a")
        os.unlink(path)
    async with keyed.hold("a", 30) as got:
        assert not got.abandoned
