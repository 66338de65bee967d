"""What a job that runs alone learns of the run before it."""

import pytest

from ..support import until
from .launching import ABANDONED, python

pytestmark = pytest.mark.needs("cli")


def test_the_run_after_a_killed_one_is_told_also_after_list_and_clean(cli, name):
    cli.kill_a_run(name)
    assert [cli(verb).returncode for verb in ("list", "clean")] == [0, 0]
    assert [cli("run", name, *python(ABANDONED)).stdout for _ in range(2)] == ["1\n", "0\n"]


def test_forgetting_removes_the_report(cli, name):
    cli.kill_a_run(name)
    until(lambda: "Removed" in cli("clean", "--forget").stdout)
    assert cli("run", name, *python(ABANDONED)).stdout == "0\n"


@pytest.mark.parametrize(
    ("options", "status", "told"),
    [([], 3, "0"), (["--abandon-on-error"], 3, "1"), (["--abandon-on-error"], 0, "0")],
)
def test_a_failure_abandons_only_if_asked(cli, name, options, status, told):
    assert cli("run", *options, name, "-c", f"exit {status}").returncode == status
    assert cli("run", name, *python(ABANDONED)).stdout == f"{told}\n"


def test_a_command_that_cannot_start_neither_abandons_nor_repairs(cli, name):
    for before, told in [("exit 1", "1\n"), ("exit 0", "0\n")]:
        cli("run", "--abandon-on-error", name, "-c", before)
        assert cli("run", "--abandon-on-error", name, "no-such-program").returncode == 69
        assert cli("run", name, *python(ABANDONED)).stdout == told
