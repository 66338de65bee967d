"""A user's program, for the type checkers only. Each must find nothing wrong with it."""

import asyncio
import subprocess
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AbstractContextManager, AsyncExitStack
from pathlib import Path
from typing import Any, Literal, TypeVar, assert_type, overload
from uuid import uuid4

from namedmutex import (
    Access,
    AccessDeniedError,
    Ace,
    AlreadyRunningError,
    Boundary,
    CreateFlags,
    DeadlockError,
    HeldAll,
    HeldAny,
    HeldSlot,
    Hold,
    InstanceGuard,
    InvalidHandleError,
    InvalidNameError,
    KeyedMutex,
    MutexError,
    MutexInfo,
    MutexLostError,
    MutexNotFoundError,
    MutexTimeoutError,
    NamedMutex,
    NamedRWLock,
    NamedSemaphore,
    NotOwnerError,
    Owner,
    PrivateNamespace,
    SecurityAttributes,
    SecurityDescriptor,
    SyncMutex,
    WaitResult,
    hold_all,
    hold_any,
    inherit,
    list_mutexes,
    single_instance,
)
from namedmutex.filelock import AsyncFileLock, BaseFileLock, FileLock, Timeout

T = TypeVar("T")
m = NamedMutex("x")


class Special(NamedMutex):
    pass


async def repair(mutex: NamedMutex) -> None: ...


def getting_a_handle() -> None:
    assert_type(
        NamedMutex(b"x", location=Path("."), owned_by="process", on_abandoned=repair), NamedMutex
    )
    assert_type(NamedMutex("x", on_abandoned=lambda it: assert_type(it, NamedMutex)), NamedMutex)
    assert_type(Special.create(initial_owner=True), Special)
    assert_type(Special.create_ex("x", flags=CreateFlags.INITIAL_OWNER, access=0x100000), Special)
    assert_type(Special.open("x", access=Access.SYNCHRONIZE | Access.READ_CONTROL), Special)
    assert_type(Special("x").duplicate(inheritable=True), Special)
    assert_type(NamedMutex.inherited("label"), NamedMutex)


def looking() -> None:
    assert_type(m.name, str | None)
    assert_type((m.created, m.closed, m.inheritable), tuple[bool, bool, bool])
    assert_type((m.locked(), m.owned(), m.sync.locked()), tuple[bool, bool, bool])
    assert_type(m.access, Access)
    assert_type(m.fence, int)
    m.inheritable = True
    if owner := assert_type(m.owner(), Owner | None):
        assert_type(owner.pid, int | None)
        assert_type(owner.thread_id, int | None)
        assert_type(owner.held_for, float | None)
        for text in (owner.process_name, owner.user, owner.status, owner.host):
            assert_type(text, str | None)
    for info in assert_type(list_mutexes(Path(".")), list[MutexInfo]):
        assert_type(info.name, str)
        assert_type(info.state, Literal["free", "owned", "abandoned", "unknown"])
        assert_type(info.owner, Owner | None)
        assert_type(info.waiters, int | None)
        assert_type(info.descriptor, SecurityDescriptor | None)


def blocking() -> int:
    with m as got, m.hold(1) as held, m.sync as synced:
        assert_type((got, held, synced), tuple[WaitResult, WaitResult, WaitResult])
        assert_type(got.abandoned, bool)
    assert_type(assert_type(m.sync, SyncMutex).acquire(False), WaitResult)
    assert_type(m.hold(), Hold)
    assert_type(m.release(), None)
    with hold_any([m], 1) as one, hold_all((m, m)) as every:
        assert_type(one, HeldAny)
        assert_type((one.index, one.mutex, one.abandoned), tuple[int, NamedMutex, bool])
        assert_type(assert_type(every, HeldAll).abandoned, tuple[NamedMutex, ...])
    with m, m.hold(), m.sync, hold_any([m]), hold_all([m]), single_instance("x"):
        return 1  # none of them swallows an exception, so no return is missing


async def awaiting() -> int:
    async with m as got, m.hold(1.5) as held:
        assert_type((got, held), tuple[WaitResult, WaitResult])
    assert_type(await m, WaitResult)
    assert_type(await m.acquire(timeout=None), WaitResult)
    assert_type(await asyncio.wait_for(m.acquire(), 1), WaitResult)
    assert_type(asyncio.create_task(m.acquire()), asyncio.Task[WaitResult])
    async with hold_any([m]) as one, hold_all([m]) as every:
        assert_type((one, every), tuple[HeldAny, HeldAll])
    async with AsyncExitStack() as stack:
        assert_type(stack.enter_context(m), WaitResult)
        assert_type(await stack.enter_async_context(m), WaitResult)
        assert_type(await stack.enter_async_context(m.hold()), WaitResult)
        assert_type(await stack.enter_async_context(hold_any([m])), HeldAny)
    async with m, m.hold(), hold_any([m]), hold_all([m]):
        return 1


async def as_a_dependency() -> AsyncIterator[WaitResult]:
    async with m as got:
        yield got


as_blocking: AbstractContextManager[WaitResult] = m
as_async: AbstractAsyncContextManager[WaitResult] = m


@m.hold(1)
def plain(count: int, *, label: str = "") -> list[str]:
    return [label] * count


@m.hold()
async def coroutine(count: int) -> bytes:
    return bytes(count)


@m.hold()
def generic(value: T) -> T:
    return value


@overload
def overloaded(value: int) -> int: ...
@overload
def overloaded(value: str) -> str: ...
@m.hold()
def overloaded(value: int | str) -> int | str:
    return value


class Service:
    @m.hold()
    def method(self, flag: bool) -> float:
        return float(flag)

    @classmethod
    @m.hold()
    async def make(cls) -> "Service":
        return cls()


async def decorated() -> Callable[[int], list[str]]:
    assert_type(plain(1, label="a"), list[str])
    assert_type(await coroutine(count=1), bytes)
    assert_type(asyncio.create_task(coroutine(1)), asyncio.Task[bytes])
    assert_type(generic(m), NamedMutex)
    assert_type(overloaded("a"), str)
    assert_type((await Service.make()).method(True), float)
    return plain


def securing() -> None:
    ace = Ace(kind="deny", trustee="group:interns", access="all")
    assert_type(ace.access, Access)
    assert_type(ace.kind, Literal["allow", "deny"])
    assert_type(ace.trustee, str)
    descriptor = SecurityDescriptor(dacl=[ace, Ace(trustee="owner", access=Access.ALL)])
    assert_type(descriptor.dacl, tuple[Ace, ...] | None)
    assert_type(descriptor.owner, str | None)
    assert_type(SecurityDescriptor.from_sddl(descriptor.to_sddl()), SecurityDescriptor)
    attributes = SecurityAttributes(inherit_handle=True, descriptor=descriptor)
    assert_type(attributes.descriptor, SecurityDescriptor | None)
    NamedMutex("x", security=attributes).set_security(descriptor)
    assert_type(
        NamedMutex("x", security={"inherit_handle": True}).get_security(), SecurityDescriptor
    )
    boundary = Boundary("app", ["everyone"])
    assert_type(boundary.trustees, tuple[str, ...])
    with PrivateNamespace.create("alias", boundary, security=attributes) as space:
        assert_type(space, PrivateNamespace)
    assert_type(PrivateNamespace.open("alias", boundary).alias, str)
    subprocess.Popen(["child"], **assert_type(inherit({"label": m}, cwd="."), dict[str, Any]))


def failing() -> None:
    try:
        with single_instance("app") as guard:
            assert_type(guard, InstanceGuard).release()
    except AlreadyRunningError as error:
        assert_type(error.owner, Owner | None)
    except MutexError as error:
        assert_type(error.code, int)


not_found: type[FileNotFoundError] = MutexNotFoundError
denied: type[PermissionError] = AccessDeniedError
invalid_handle: type[OSError] = InvalidHandleError
invalid_name: type[ValueError] = InvalidNameError
timed_out: type[TimeoutError] = MutexTimeoutError
not_owner: type[RuntimeError] = NotOwnerError
deadlock: type[RuntimeError] = DeadlockError
lost: type[ConnectionError] = MutexLostError


async def keys() -> None:
    def repair(order: int) -> None: ...

    orders = KeyedMutex("orders", on_abandoned=repair)
    async with orders.hold(42, timeout=5) as got:
        assert_type(got, WaitResult)
    with orders.hold(uuid4()) as got:
        assert_type(orders.mutex("a"), NamedMutex)
    orders.close()


async def file_locks() -> None:
    lock: BaseFileLock = FileLock(Path("x.lock"), timeout=1, mode=0o660)
    try:
        with lock.acquire(blocking=False) as held, lock:
            assert_type(held, FileLock)
            assert_type(held.abandoned, bool)
    except Timeout as error:
        assert_type(error.lock_file, str)
    async with AsyncFileLock("x.lock") as other, await other.acquire(1) as same:
        assert_type(same, AsyncFileLock)
        await same.release(force=True)


async def slots_and_sides() -> None:
    async with NamedSemaphore("gpus", 2).hold(timeout=5) as slot:
        assert_type(slot, HeldSlot)
        assert_type(slot.index, int)
    index = NamedRWLock("index")
    async with index.read(5) as got:
        assert_type(got, WaitResult)
    with index.write() as got:
        assert_type(got, WaitResult)
