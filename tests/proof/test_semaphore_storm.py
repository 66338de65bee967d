import pytest

from .test_storm import storm

SETUP = "from namedmutex._locks import semaphore; from tests.proof import storm"
IMPATIENT = "storm.PATIENCE = 1"  # some of the faults leave a slot unused, or its file behind


@pytest.mark.parametrize("handles", ["kept", "churned"])
def test_the_semaphore_stands_the_storm(handles):
    done, counts = storm(
        "--path=mixed", "--kills=80", f"--handles={handles}", module="semaphore_storm"
    )
    assert (done.returncode, done.stderr) == (0, ""), counts
    assert counts["sections"] > counts["told"] > 0
    assert counts["together"]


@pytest.mark.parametrize(
    ("fault", "sabotage"),
    [
        ("excess", "semaphore.limits.check_limit = lambda limit: limit + 1"),
        ("overlaps", "semaphore.HeldSlot = lambda _, told, real=semaphore.HeldSlot: real(0, told)"),
        ("untold", "semaphore.ABANDONED = object()"),
        ("lost", "semaphore.limits.check_limit = lambda limit: limit - 1"),
    ],
    ids=["excess", "overlaps", "untold", "lost"],
)
def test_the_storm_notices_a_broken_semaphore(fault, sabotage):
    arguments = "--path=portable", "--handles=kept", "--kills=20"
    done, counts = storm(
        *arguments, sabotage=f"{SETUP}; {IMPATIENT}; {sabotage}", module="semaphore_storm"
    )
    assert done.returncode == 1
    assert counts[fault]
