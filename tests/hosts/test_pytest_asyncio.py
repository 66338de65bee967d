"""pytest-asyncio, which runs a fixture's set-up, the test and the teardown in three tasks."""

PYTEST = "pytest -q -p asyncio --disable-plugin-autoload pytest_suite.py"


class Suite:
    """A host for the driver's checks: each test is one update, and two runs share them."""

    def __init__(self, driver):
        self.driver = driver

    def add(self, count):
        for run in [self.driver.start(PYTEST, TESTS=str(count // 2)) for _ in range(2)]:
            run.finish()

    def begin_one(self):
        self.driver.start(PYTEST, TESTS="1")


def test_a_fixture_owns_the_mutex_during_its_test_and_a_kill_is_reported(driver):
    driver.check(Suite(driver))
