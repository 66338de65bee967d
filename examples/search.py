"""A search index that all the workers of a web server read, until one of them rebuilds it.

uvicorn search:app --app-dir examples --workers 4
echo 'green apples' > documents/fruit.txt
curl -X POST http://127.0.0.1:8000/rebuild
curl http://127.0.0.1:8000/search/apples
"""

import os
import pathlib
import shutil
from typing import Annotated

from fastapi import FastAPI, Path

from namedmutex import NamedRWLock

DOCUMENTS = pathlib.Path(os.environ.get("DOCUMENTS_DIR", "documents")).resolve()
INDEX = DOCUMENTS / "index"  # a file for each word, which lists the documents that have it

DOCUMENTS.mkdir(exist_ok=True)
app = FastAPI()


def build_index(_=None):
    """It takes many steps. A reader in between would miss documents."""
    shutil.rmtree(INDEX, ignore_errors=True)
    INDEX.mkdir()
    for document in sorted(DOCUMENTS.glob("*.txt")):
        for word in filter(str.isalnum, set(document.read_text().split())):
            with open(INDEX / word, "a") as entry:
                entry.write(f"{document.name}\n")


# If a worker is killed or fails while it rebuilds, the next request starts over.
lock = NamedRWLock(INDEX.as_posix(), on_abandoned=build_index, abandon_on_error=True)


@app.get("/search/{word}")
async def search(word: Annotated[str, Path(pattern=r"^[A-Za-z0-9]{1,40}$")]):
    async with lock.read():
        entry = INDEX / word
        return entry.read_text().splitlines() if entry.exists() else []


@app.post("/rebuild")
@lock.write()
def rebuild():
    build_index()
