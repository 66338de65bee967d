"""The pool that shares out devices, run as its readers would run it."""

import multiprocessing
import re

import pytest

from .test_processes import EXAMPLES, WITH_START_METHOD, python


@pytest.mark.backends("linux", "windows")
@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_the_killed_workers_device_is_reset_once_and_used_again(backend, method):
    done = python("-c", WITH_START_METHOD, method, EXAMPLES / "devices.py")
    assert done.returncode == 0, done.stderr
    assert re.findall(r"Resetting device (\d)", done.stdout) == ["0"]
    ran = dict(re.findall(r"Job (\d+) ran on device ([01])", done.stdout))
    assert set(map(int, ran)) == set(range(8))
    assert done.stdout.splitlines()[-1] == "Both devices are still there."
