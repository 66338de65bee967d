import asyncio
import time

import counter
from fastapi import Depends, FastAPI, HTTPException
from fastapi.responses import StreamingResponse

from namedmutex import MutexTimeoutError, NamedMutex

app = FastAPI()
mutex = NamedMutex("counter")


def locked():
    with mutex as got:
        counter.note(got)
        yield


async def locked_async():
    async with mutex as got:
        counter.note(got)
        yield


def locked_or_busy():
    try:
        with mutex.hold(timeout=2):
            yield
    except MutexTimeoutError:
        raise HTTPException(503) from None


@app.get("/def-dependency/def-endpoint", dependencies=[Depends(locked)])
@app.get("/async-dependency/def-endpoint", dependencies=[Depends(locked_async)])
@app.get("/def-dependency-with-timeout/def-endpoint", dependencies=[Depends(locked_or_busy)])
def add():
    counter.add_one()


@app.get("/def-dependency/async-endpoint", dependencies=[Depends(locked)])
@app.get("/async-dependency/async-endpoint", dependencies=[Depends(locked_async)])
async def add_async():
    await counter.add_one_async()


@app.get("/def-endpoint")
def add_in_a_block():
    with mutex as got:
        counter.note(got)
        counter.add_one()


@app.get("/async-dependency/def-stream", dependencies=[Depends(locked_async)])
def stream_behind_a_dependency(lines: int = 2):
    def body():
        seen = counter.read()
        for _ in range(lines):
            yield "working\n"
            time.sleep(counter.PAUSE)
        counter.write(seen + 1)

    return StreamingResponse(body())


@app.get("/def-stream")
def stream(lines: int = 2):
    def body():
        with mutex as got:
            counter.note(got)
            seen = counter.read()
            for _ in range(lines):
                yield "working\n"
                time.sleep(counter.PAUSE)
            counter.write(seen + 1)

    return StreamingResponse(body())


@app.get("/async-stream")
async def stream_async(lines: int = 2):
    async def body():
        async with mutex as got:
            counter.note(got)
            seen = counter.read()
            for _ in range(lines):
                yield "working\n"
                await asyncio.sleep(counter.PAUSE)
            counter.write(seen + 1)

    return StreamingResponse(body())


@app.get("/async-stream/peeked")
async def stream_after_a_peek(lines: int = 2):
    """Takes the first line early, so that an error there can still set the status."""
    rest = (await stream_async(lines)).body_iterator
    first = await anext(rest)

    async def body():
        yield first
        async for line in rest:
            yield line

    return StreamingResponse(body())


with_middleware = FastAPI()
with_middleware.mount("/", app)


@with_middleware.middleware("http")
async def pass_on(request, call_next):
    return await call_next(request)
