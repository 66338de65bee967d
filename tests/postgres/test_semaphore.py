"""What is special about a semaphore on PostgreSQL."""

import pytest

from namedmutex import MutexError, NamedSemaphore

pytestmark = pytest.mark.backends("postgres")


def test_a_forked_child_keeps_the_limit_in_force_from_its_first_hold(name, cluster, peer):
    program = peer("s = NamedSemaphore(name, 2, location=location)")
    program("""
        import warnings
        warnings.simplefilter("ignore")  # of the fork beside a thread
        has_held, may_end = os.pipe(), os.pipe()
        if (child := os.fork()) == 0:
            try:
                os.close(may_end[1])
                with s.hold():
                    pass
                os.close(has_held[1])
                os.read(may_end[0], 1)
            finally:
                os._exit(0)
        os.close(has_held[1])
        os.read(has_held[0], 1)
        s.close()
    """)
    with pytest.raises(MutexError, match="in use with the limit 2"):
        NamedSemaphore(name, 3, location=cluster.url)
    program("os.close(may_end[1]); os.waitpid(child, 0)")
