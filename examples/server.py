"""Counters that all the workers of a web server share, with one mutex for each key."""

import os
import pathlib
from typing import Annotated

from fastapi import Depends, FastAPI, HTTPException, Path

from namedmutex import KeyedMutex, MutexTimeoutError

FOLDER = pathlib.Path(os.environ.get("COUNTERS_DIR", "counters")).resolve()
TIMEOUT = float(os.environ.get("COUNTERS_TIMEOUT", "5"))


def repair(key):
    """A worker died inside an update, so the total may be wrong. The journal has the truth."""
    journal = FOLDER / f"{key}.journal"
    amounts = journal.read_text().split() if journal.exists() else []
    (FOLDER / f"{key}.total").write_text(str(sum(map(int, amounts))))


FOLDER.mkdir(exist_ok=True)
counters = KeyedMutex(FOLDER.as_posix(), on_abandoned=repair)
app = FastAPI()


async def locked_key(key: Annotated[str, Path(pattern=r"^[a-z0-9-]{1,40}$")]):
    try:
        async with counters.hold(key, TIMEOUT):
            yield key
    except MutexTimeoutError:
        raise HTTPException(503, f"{key} is busy", headers={"Retry-After": "1"}) from None


@app.post("/counters/{key}")
def add(key: Annotated[str, Depends(locked_key, scope="function")], amount: int = 1):
    with open(FOLDER / f"{key}.journal", "a") as journal:
        journal.write(f"{amount}\n")
    file = FOLDER / f"{key}.total"
    total = amount + (int(file.read_text()) if file.exists() else 0)
    file.write_text(str(total))
    return {"total": total}
