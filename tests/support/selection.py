"""Keeps a plain `pytest` short, and its summary too."""

import os
import sys
from collections import Counter

import pytest

# Whole folders and files that take long. So do the repeats of a test on further backends.
LONG = (
    "tests/hosts/",
    "tests/postgres/test_outages.py",
    "tests/proof/",
    "tests/releases/",
    "tests/typing/",
    "tests/windows/test_differential.py",
)
REPEATS = {"portable", "postgres"}
left_out = pytest.StashKey[int]()


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the tests that take long")


def pytest_configure(config):
    config.addinivalue_line("markers", "long: left out unless --long is given, or it is asked for")


def _is_a_repeat(item):
    backend = getattr(item, "callspec", None) and item.callspec.params.get("backend")
    marker = item.get_closest_marker("backends")
    also_on_linux = marker is None or "linux" in marker.args
    return (
        backend in REPEATS and also_on_linux and (backend != "portable" or sys.platform == "linux")
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.nodeid.startswith(LONG) or _is_a_repeat(item):
            item.add_marker("long")
    options = config.option
    has_paths = config.args_source is pytest.Config.ArgsSource.ARGS
    if not (options.long or options.keyword or options.markexpr or has_paths):
        long = [item for item in items if item.get_closest_marker("long")]
        items[:] = [item for item in items if not item.get_closest_marker("long")]
        config.stash[left_out] = len(long)
        config.hook.pytest_deselected(items=long)


@pytest.fixture(scope="session", autouse=True)
def options_stay_here():
    """Some tests start a pytest of their own, which does not know `--long`."""
    os.environ.pop("PYTEST_ADDOPTS", None)


def pytest_terminal_summary(terminalreporter, config):
    """One line for each reason to skip. pytest would print one for each test."""
    reports = terminalreporter.stats.get("skipped", [])
    reasons = Counter(report.longrepr[2].removeprefix("Skipped: ") for report in reports)
    for reason, count in reasons.most_common():
        terminalreporter.write_line(f"{count:4} skipped: {reason}")
    if count := config.stash.get(left_out, 0):
        terminalreporter.write_line(f"{count:4} long tests were left out. To run them, add --long.")
