"""A user's mistakes, for the type checkers only. Each must flag exactly the marked lines."""

import namedmutex
from namedmutex import Ace, NamedMutex, SecurityDescriptor, hold_any
from namedmutex.filelock import AsyncFileLock, FileLock

m = NamedMutex("x")


@m.hold()
def plain(count: int) -> int:
    return count


@m.hold()
async def coroutine(count: int) -> int:
    return count


async def mistakes() -> None:
    NamedMutex(1)  # wrong
    NamedMutex("x", owned_by="thread")  # wrong
    NamedMutex("x", security="D:")  # wrong
    NamedMutex("x", on_abandoned=lambda: None)  # wrong
    NamedMutex.open(None)  # wrong
    m.acquire()  # wrong
    await m.acquire("1")  # wrong
    await m.release()  # wrong
    await m.sync.acquire()  # wrong
    m.name = "y"  # wrong
    m.unlock()  # wrong
    m.hold(plain)  # wrong
    plain("1")  # wrong
    plain(1, 2)  # wrong
    await plain(1)  # wrong
    coroutine(1)  # wrong
    await coroutine(number=1)  # wrong
    hold_any(["x"])  # wrong
    print(m.owner().pid)  # wrong
    Ace(kind="permit", trustee="everyone", access="all")  # wrong
    SecurityDescriptor()  # wrong
    namedmutex.NamedMutx("x")  # wrong
    namedmutex.KeyedMutex("x").hold(1.5)  # wrong
    FileLock("x", timeuot=1)  # wrong
    AsyncFileLock("x").acquire()  # wrong
    with namedmutex.KeyedMutex("x"):  # wrong
        pass
    with namedmutex.NamedRWLock("x"):  # wrong
        pass
    async with namedmutex.NamedSemaphore("x", 2):  # wrong
        pass
    with m.sync.acquire():  # wrong
        pass
