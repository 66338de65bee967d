"""Spin checks every interleaving of the two models of the POSIX protocol."""

import re
import subprocess
from pathlib import Path

import pytest

from ..support.tools import require


def check(model, folder, *defines):
    require("spin", "cc")
    source = Path(__file__).with_name(f"{model}.pml")
    subprocess.run(["spin", *defines, "-a", source], cwd=folder, check=True, capture_output=True)
    build = ["cc", "-O2", "-w", "-DSAFETY", "-DNOREDUCE", "-DNOFAIR", "-o", "pan", "pan.c"]
    subprocess.run(build, cwd=folder, check=True)
    # -E: a killed process stops anywhere, so the models check the end state themselves.
    report = subprocess.check_output(
        ["./pan", "-E", "-n", "-m2000000", "-w25"], cwd=folder, text=True
    )
    assert "max search depth too small" not in report
    return report


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("model", ["ownership", "lifetime"])
def test_the_protocol_is_safe(model, tmp_path):
    report = check(model, tmp_path)
    assert "errors: 0" in report, report
    assert "Search not completed" not in report
    assert int(re.search(r"(\d+) states, stored", report)[1]) > 100_000


@pytest.mark.parametrize(
    ("model", "fault", "violated"),
    [
        ("ownership", "NO_COMPARE", "inside==3|untold=="),
        ("ownership", "NO_PASS_ON", "dead"),
        ("lifetime", "NO_RECHECK", "file"),
        ("lifetime", "READ_EARLY", "unreleased"),
    ],
)
def test_the_check_fails_without_a_safeguard(model, fault, violated, tmp_path):
    report = check(model, tmp_path, f"-D{fault}")
    assert re.search(f"assertion violated .*({violated})", report)
