"""What every app guards: a number in the working directory, which loses updates without a lock."""

import asyncio
import os
import time
from pathlib import Path

PAUSE = 0.003  # seconds between the read and the write
TOTAL, ABANDONMENTS, TRAP = Path("total"), Path("abandonments"), Path("trap")


def read():
    return int(TOTAL.read_text())


def write(total):
    _stop_if_trapped()
    with TOTAL.open("r+") as file:
        file.write(str(total))


def add_one():
    seen = read()
    time.sleep(PAUSE)
    write(seen + 1)


async def add_one_async():
    seen = read()
    await asyncio.sleep(PAUSE)
    write(seen + 1)


def note(got):
    """Record it if this owner was told of a dead one."""
    if got.abandoned:
        with ABANDONMENTS.open("a") as file:
            print(os.getpid(), file=file)


def _stop_if_trapped():
    """The first writer to find the trap puts its pid on it, and waits to be killed."""
    try:
        TRAP.rename(f"trapped.{os.getpid()}")
    except FileNotFoundError:
        return
    time.sleep(600)
