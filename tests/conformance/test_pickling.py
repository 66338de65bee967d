import concurrent.futures
import multiprocessing
import pickle
import threading

import anyio.to_process
import pytest

from namedmutex import (
    Access,
    InvalidHandleError,
    MutexTimeoutError,
    WaitResult,
)

from ..support import PATIENCE, Background, in_thread, probe, raises, until, work


@pytest.fixture(params=multiprocessing.get_all_start_methods())
def context(request):
    return multiprocessing.get_context(request.param)


@pytest.fixture(params=["named", pytest.param("unnamed", marks=pytest.mark.needs("unnamed"))])
def either(request, make, name):
    return make(name if request.param == "named" else None)


# Other tests leave threads behind, such as multiprocessing's own.
pytestmark = pytest.mark.filterwarnings("ignore:.*use of fork.. may lead:DeprecationWarning")


def test_a_pickle_has_the_object_access_and_options_but_not_the_ownership(make, peer):
    m = make(access=Access.SYNCHRONIZE, owned_by="process", on_abandoned=work.note_repair)
    other = peer("import pickle")
    with m:
        other(f"m = pickle.loads({pickle.dumps(m)!r})")
        assert other("m.name, m.access, m.created") == (m.name, Access.SYNCHRONIZE, False)
        assert other("m.owned(), probe(m)") == (False, WaitResult.TIMEOUT)
    in_thread(make().sync.acquire)
    assert other("m.sync.acquire(), m.sync.acquire(False)") == (0x80, WaitResult.TIMEOUT)
    assert other("from tests.support import work; work.repaired == [m]")


def test_a_pickle_outlives_the_senders_handle(m, make):
    data = pickle.dumps(m)
    m.close()
    with raises(InvalidHandleError, 6):
        pickle.dumps(m)
    copy = pickle.loads(data)
    assert copy.created
    with copy:
        assert make().owned()
    copy.close()


def test_views_pickle_with_their_mutex(m, owner):
    sync, hold = pickle.loads(pickle.dumps((m.sync, m.hold(0.01))))
    assert sync.locked()
    with raises(MutexTimeoutError, 258), hold:
        pass


@pytest.mark.needs("unnamed")
def test_an_unnamed_mutex_refuses_plain_pickle(make):
    with pytest.raises(TypeError, match=r"unnamed.*inherit"):
        pickle.dumps(make(None))


def test_as_a_process_argument(either, context):
    twin = either.duplicate()
    process = context.Process(target=work.abandon, args=(either, either.sync, twin))
    process.start()
    process.join(PATIENCE)
    twin.close()
    assert process.exitcode == 0
    assert probe(either) is WaitResult.ABANDONED


@pytest.mark.parametrize("channel", ["Queue", "Pipe"])
def test_through_a_channel(either, context, channel):
    if channel == "Queue":
        queue = context.Queue()
        send, receive = queue.put, (work.call, queue, "get")
    else:
        receiving, sending = context.Pipe()
        send, receive = sending.send, (work.call, receiving, "recv")
    process = context.Process(target=work.abandon_result_of, args=receive)
    process.start()
    send(either)
    process.join(PATIENCE)
    assert process.exitcode == 0
    assert probe(either) is WaitResult.ABANDONED


def test_in_a_pool(either, context):
    with context.Pool(1, work.keep, (either,)) as pool:
        for expected in (WaitResult.TIMEOUT, WaitResult.ACQUIRED):
            if not expected:
                either.sync.acquire()
            assert pool.apply(work.probe_kept) is expected
            assert pool.apply(probe, (either,)) is expected
            if not expected:
                either.release()
        pool.close()
        pool.join()


def test_in_an_executor_whose_worker_times_out(either, context):
    with concurrent.futures.ProcessPoolExecutor(1, context, work.keep, (either,)) as pool:
        with either:
            with raises(MutexTimeoutError, 258):
                pool.submit(work.hold_briefly, either).result()
            assert pool.submit(work.probe_kept).result() is WaitResult.TIMEOUT
        assert pool.submit(work.hold_briefly, either).result() is WaitResult.ACQUIRED
        returned = pool.submit(work.call, either, "duplicate").result()
    with either:
        assert returned.owned()
    returned.close()


def test_one_mutex_serves_every_start_method(either):
    for method in multiprocessing.get_all_start_methods():
        process = multiprocessing.get_context(method).Process(target=work.abandon, args=(either,))
        process.start()
        process.join(PATIENCE)
        assert probe(either) is WaitResult.ABANDONED


def test_with_anyio_to_process(m):
    async def main():
        async with m:
            return await anyio.to_process.run_sync(probe, m)

    assert anyio.run(main) is WaitResult.TIMEOUT


@pytest.mark.long
@pytest.mark.needs("cheap handles")
def test_ten_thousand_tasks_leak_no_descriptor(either):
    def run_tasks(count):
        # A chunk would share one pickle, and so one handle.
        assert all(pool.imap_unordered(work.hold, [either] * count, chunksize=1))
        return pool.apply(work.open_descriptors), work.open_descriptors()

    with multiprocessing.get_context("spawn").Pool(1) as pool:
        before = run_tasks(10)
        after = run_tasks(10_000)
        assert after[0] <= before[0]
        until(lambda: work.open_descriptors() <= before[1])
        pool.close()
        pool.join()


def test_sync_is_the_lock_of_a_condition(m, peer):
    condition, items, other = threading.Condition(m.sync), [], peer()

    def consume():
        with condition, condition:
            items.append("waiting")
            assert condition.wait_for(lambda: "item" in items, PATIENCE)
            m.release()
            assert m.owned(), "the wait restored both levels"
            m.sync.acquire()

    consumer = Background(consume)
    until(lambda: items)
    assert other("with m as got: pass\ngot") is WaitResult.ACQUIRED
    with pytest.raises(RuntimeError, match="un-acquired"):
        condition.notify()
    with condition:
        items.append("item")
        condition.notify()
    consumer.result()
    assert probe(m) is WaitResult.ACQUIRED


def test_sync_is_the_lock_of_a_shared_value(either, context):
    value = context.Value("i", 0, lock=either.sync)
    processes = [context.Process(target=work.count, args=(value, 100)) for _ in range(2)]
    for process in processes:
        process.start()
    work.count(value, 100)
    for process in processes:
        process.join(PATIENCE)
    assert value.value == 300


def test_sync_is_the_lock_of_tqdm(m, peer):
    pytest.importorskip("tqdm")
    drawer = peer()
    drawer("import io, tqdm; tqdm.tqdm.set_lock(m.sync); screen = io.StringIO()")
    with m:
        drawer.begin_waiting("list(tqdm.trange(3, file=screen)); screen.getvalue()")
    assert "3/3" in drawer.result()
