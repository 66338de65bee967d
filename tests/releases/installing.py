"""Installs an earlier release from the git history, without the network."""

import importlib.util
import io
import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from ..support import ROOT
from ..support.tools import missing

FIRST_RELEASE = "b87915834b6285b45e8b3a987708617acfed1a85"


def install(commit, folder):
    """Build the commit in `folder`, and return the directory that holds its package."""
    if not shutil.which("git") or not (ROOT / ".git").exists():
        pytest.skip("this needs git and a clone, to install an earlier release from its history")
    if _git("rev-parse", "--verify", "--quiet", f"{commit}^{{commit}}").returncode == 1:
        pytest.skip(f"this clone lacks commit {commit[:7]}: run `git fetch --unshallow`")
    for tool in ("pip", "setuptools"):
        if importlib.util.find_spec(tool) is None:
            missing(tool)

    source, site = folder / "source", folder / "site"
    archive = _git("archive", "--format=zip", commit)
    assert archive.returncode == 0, archive.stderr.decode()
    with zipfile.ZipFile(io.BytesIO(archive.stdout)) as files:
        files.extractall(source)
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    pip = [sys.executable, "-m", "pip", "install", *offline, "--target", site, source]
    built = subprocess.run(pip, capture_output=True, text=True)
    assert built.returncode == 0, built.stdout + built.stderr
    return site


def environment_with(site):
    """The environment of a process that imports the package from `site`, and not today's."""
    path = [str(site), *filter(None, [os.environ.get("PYTHONPATH")])]
    return {**os.environ, "PYTHONPATH": os.pathsep.join(path)}


def _git(*arguments):
    return subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True)
