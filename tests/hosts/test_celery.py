"""Celery's prefork pool."""

from .driver import require_packages

WORKER = "celery -A celery_app worker --concurrency 3 --without-gossip --without-mingle"


class Queue:
    """A host for the driver's checks: each task is one update."""

    def __init__(self, driver):
        self.driver = driver

    def add(self, count):
        self.driver.start(f"celery_app {count}").finish()

    def begin_one(self):
        self.driver.start("celery_app 1")


def test_tasks_take_turns_and_a_kill_is_reported(driver):
    require_packages("celery")
    driver.start(WORKER)
    driver.check(Queue(driver))


def test_a_soft_time_limit_abandons_on_error(driver):
    require_packages("celery")
    worker = driver.start(WORKER)
    driver.check_a_time_limit(Queue(driver), lambda: driver.start("celery_app 1 overrun"))
    assert "Soft time limit" in worker.log()
