"""The manual's line of a crontab, run as cron runs it."""

import os
import re
import shlex

from ..posix.helpers import files_in, on_posix
from ..support import ROOT
from .launching import NAMEDMUTEX

pytestmark = on_posix


def test_a_failed_repair_stops_the_job_and_is_tried_again(cli, directory, tmp_path):
    manual = (ROOT / "docs" / "cli.md").read_text(encoding="utf-8")
    (line,) = re.findall(r"^0 \* \* \* \* (.*rebuild-index.*)$", manual, re.M)
    assert "%" not in line  # cron would cut it there
    programs = {
        "namedmutex": f'exec {shlex.join(NAMEDMUTEX)} "$@"',
        "rebuild-index": "echo rebuild; ! test -e disk-is-full",
        "update-index": "echo update",
    }
    for program, code in programs.items():
        (tmp_path / program).write_text(f"#!/bin/sh\n{code}\n")
        (tmp_path / program).chmod(0o755)
    env = {key: value for key, value in os.environ.items() if key.startswith(("NAMEDM", "PYTHON"))}
    env.update(PATH=f"{tmp_path}:/usr/bin:/bin", SHELL="/bin/sh")

    def tick():
        done = cli.finish(cli.spawn(["/bin/sh", "-c", line], env=env))
        # Cron mails this.
        assert ("ended without releasing" in done.stderr) == ("rebuild" in done.stdout)
        return done.returncode, done.stdout.split()

    assert tick() == (0, ["update"])
    cli.kill_a_run("index")
    (tmp_path / "disk-is-full").touch()
    assert [tick(), tick()] == [(1, ["rebuild"])] * 2
    (tmp_path / "disk-is-full").unlink()
    assert [tick(), tick()] == [(0, ["rebuild", "update"]), (0, ["update"])]
    assert files_in(directory) == []
