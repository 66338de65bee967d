"""`.ci/install-check` has the installs that need a package index."""

import os
import subprocess
import sys

import pytest

from .support import ROOT
from .support.tools import require

BUILD = """
import runpy, sysconfig
sysconfig.get_config_vars().update(CC="absent-cc", CFLAGS="-fknown-to-absent-cc")
runpy.run_path("setup.py")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="nothing is compiled there")
def test_another_compiler_does_not_get_the_flags_of_pythons_own(tmp_path):
    require("cc")
    env = {key: value for key, value in os.environ.items() if key not in ("CC", "CFLAGS")}
    command = [sys.executable, "-c", BUILD, "build_ext", "-b", tmp_path, "-t", tmp_path]
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert list(tmp_path.rglob("_core*.so"))
