"""`abandon_on_error=True`: a block that fails leaves the mutex abandoned."""

import contextlib
import pickle

import anyio
import pytest

from namedmutex import NamedMutex, WaitResult, hold_all, hold_any, inherit

from ..support import probe

ACQUIRED, ABANDONED = WaitResult.ACQUIRED, WaitResult.ABANDONED
BLOCKS = {
    "mutex": lambda m: m,
    "hold": lambda m: m.hold(30),
    "hold_any": lambda m: hold_any([m]),
    "hold_all": lambda m: hold_all([m]),
}
ENDINGS = {
    ValueError: ABANDONED,
    KeyboardInterrupt: ABANDONED,
    SystemExit: ABANDONED,
    GeneratorExit: ACQUIRED,
}


@pytest.fixture
def m(make):
    return make(abandon_on_error=True)


def fail_in(block, error=ValueError):
    with pytest.raises(error), block:
        raise error


@pytest.mark.parametrize("block", [*BLOCKS, "sync"])
def test_how_a_blocking_block_ends(m, block):
    enter = BLOCKS.get(block, lambda m: m.sync)
    for error, expected in ENDINGS.items():
        fail_in(enter(m), error)
        assert [probe(m), probe(m)] == [expected, ACQUIRED], error
    with enter(m):
        pass
    assert probe(m) is ACQUIRED


@pytest.mark.parametrize("block", BLOCKS)
def test_how_an_async_block_ends(m, run, block):
    async def next_result():
        async with m as got:
            return got

    async def main():
        for error, expected in ENDINGS.items():
            with pytest.raises(error):
                async with BLOCKS[block](m):
                    raise error
            assert [await next_result(), await next_result()] == [expected, ACQUIRED], error
        with anyio.CancelScope() as scope:
            async with BLOCKS[block](m):
                scope.cancel()
                await anyio.sleep_forever()
        assert [await next_result(), await next_result()] == [ABANDONED, ACQUIRED]

    run(main)


def test_a_generator_that_is_closed_has_not_failed(m, run):
    def lines():
        with m:
            yield

    async def async_lines():
        async with m:
            yield

    async def main():
        async with contextlib.aclosing(async_lines()) as stream:
            await anext(stream)

    with contextlib.closing(lines()) as stream:
        next(stream)
    assert probe(m) is ACQUIRED
    run(main)
    assert probe(m) is ACQUIRED


def test_a_decorated_function_that_fails_abandons(m, run):
    @m.hold()
    def plain():
        raise ValueError

    @m.hold()
    async def coroutine():
        raise ValueError

    for call in (plain, lambda: run(coroutine)):
        with pytest.raises(ValueError):
            call()
        assert probe(m) is ABANDONED


def test_a_wait_that_fails_abandons_nothing(m, owner, run):
    async def main():
        with anyio.move_on_after(0.01):
            async with m:
                pytest.fail("another process owns it")

    with pytest.raises(TimeoutError), m.hold(0):
        pytest.fail("another process owns it")
    run(main)
    owner("m.release()")
    assert m.sync.acquire() is ACQUIRED
    m.release()


def test_a_waiter_in_another_process_is_told(m, peer):
    waiter = peer()
    with pytest.raises(ValueError), m:
        waiter.begin_waiting()
        raise ValueError
    assert waiter.result() is ABANDONED


def test_an_error_that_leaves_nested_blocks_is_told_once(m):
    with pytest.raises(ValueError), m, m:
        raise ValueError
    assert [probe(m), probe(m)] == [ABANDONED, ACQUIRED]


def test_an_inner_block_that_fails_abandons_only_when_the_outer_ends(m, peer):
    other = peer()
    with m:
        fail_in(m)
        assert m.owned() and not other("probe(m)")
    assert probe(m) is ABANDONED


def test_the_option_belongs_to_the_handle(m, make, name):
    plain, other = make(), make(f"{name}-other")
    fail_in(plain)
    assert probe(m) is ACQUIRED
    fail_in(hold_all([m, other]))
    assert [probe(plain), probe(other)] == [ABANDONED, ACQUIRED]


@pytest.mark.parametrize(
    "how", [NamedMutex, NamedMutex.create, NamedMutex.create_ex, NamedMutex.open]
)
def test_every_way_to_get_a_handle_takes_it_and_copies_keep_it(make, how):
    plain = make()
    m = make(how=how, abandon_on_error=True)
    for handle in (m, m.duplicate(), pickle.loads(pickle.dumps(m))):
        fail_in(handle)
        handle.close()
        assert probe(plain) is ABANDONED


@pytest.mark.needs("inheritance")
def test_an_inherited_handle_keeps_it(m, peer):
    m.inheritable = True
    child = peer("m = NamedMutex.inherited('m')", **inherit({"m": m}))
    with pytest.raises(ZeroDivisionError):
        child("with m: 1 / 0")
    assert probe(m) is ABANDONED


def test_with_remember_the_failure_outlives_the_process(make, peer):
    job = peer("m = NamedMutex(name, location=location, remember=True, abandon_on_error=True)")
    job.begin("with m: sys.exit(3)")
    assert job.finish() == 3
    assert probe(make()) is ABANDONED
