"""Whatever is written to the page, a process neither crashes nor hangs."""

from ..posix.helpers import on_posix

pytestmark = on_posix


def test_random_bytes_give_a_result_or_one_of_our_errors(peer):
    outcomes = peer("import asyncio, logging, pickle, random; logging.disable()")("""
        generator, outcomes = random.Random(7), set()

        async def wait_async(m):
            async with m.hold(0.005):
                pass

        def wait(m):
            with m.hold(0.005):
                pass

        def wait_for_all(m):
            with hold_all([m], 0.001):
                pass

        def corrupt(path):
            with open(path, "r+b", buffering=0) as file:
                page = bytearray(file.read())
                # The whole page, the word and its notes, the descriptor, or the waiter table.
                start, end = generator.choice([(0, 4096), (64, 112), (768, 1888), (2048, 4096)])
                page[start:end] = generator.randbytes(end - start)
                if generator.random() < 0.5:  # a free word, and waiters that look present
                    page[64:72] = generator.randrange(4).to_bytes(8, sys.byteorder)
                    now = namedmutex._backends.posix._core.now() // 10**6 % 2**32
                    for seen in range(2048 + 24, 4096, 32):
                        page[seen : seen + 4] = now.to_bytes(4, sys.byteorder)
                file.seek(0)
                file.write(page)

        uses = [
            wait, wait_for_all, lambda m: asyncio.run(wait_async(m)), probe, repr, pickle.dumps,
            NamedMutex.owner, NamedMutex.release, NamedMutex.duplicate, NamedMutex.get_security,
            lambda m: NamedMutex(name).close(), lambda m: list_mutexes(),
        ]
        for round in range(150):
            m = NamedMutex(name, initial_owner=round % 3 == 0)
            for use in generator.sample(uses, 5):
                corrupt(m._handle.backend_handle.lock.path)
                try:
                    use(m)
                    outcomes.add("result")
                except MutexError as error:
                    outcomes.add(type(error).__name__)
            m.close()
            name += "x"
        outcomes
    """)
    assert {"result", "InvalidHandleError"} <= outcomes
