"""examples/server.py, with a route that says which worker has a connection."""

import os

from server import app


@app.get("/health")
async def health():
    return {"pid": os.getpid()}
