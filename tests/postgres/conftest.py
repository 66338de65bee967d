import uuid

import pytest

from ..support.backends import postgres

collect_ignore_glob = [] if postgres.IDS else ["test_*.py"]


@pytest.fixture
def database(cluster):
    """The name of a new, empty database."""
    name = f"db_{uuid.uuid4().hex}"
    cluster.sql(f"CREATE DATABASE {name}")
    yield name
    cluster.sql(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
def role(cluster):
    """The name of a new role, which may log in and nothing else."""
    name = f"role_{uuid.uuid4().hex}"
    cluster.sql(f"CREATE ROLE {name} LOGIN")
    return name


@pytest.fixture
def start_cluster(cluster):
    """Starts servers for this test alone. It takes the arguments of `Cluster`."""
    started = []

    def start(**options):
        started.append(postgres.Cluster(**options))
        started[-1].start()
        return started[-1]

    yield start
    for each in started:
        each.remove()


@pytest.fixture
def only_wake_ups(monkeypatch):
    """No waiter of this process looks up by itself, so one that is not woken hangs."""
    from namedmutex._postgres import queues, waiter

    monkeypatch.setattr(waiter, "_RECHECK", 1000)
    monkeypatch.setattr(queues, "POLL_SECONDS", 1000)
    monkeypatch.setattr(queues, "FIRST_POLL_SECONDS", 1000)
    monkeypatch.setattr("namedmutex._postgres.strategy.waiting._RECHECK", 1000)
    monkeypatch.setattr("namedmutex._waiting.algorithm.IN_LINE", 1000)
