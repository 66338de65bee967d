"""CI has no free-threaded Python, so these only change what the interpreter answers."""

import subprocess
import sys


def import_with(answer):
    code = f"import sys; sys._is_gil_enabled = lambda: {answer}; import namedmutex"
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


def test_the_import_is_refused_if_the_gil_stays_off():
    done = import_with("False")
    assert done.returncode == 1
    assert "ImportError: namedmutex needs the GIL" in done.stderr
    assert "PYTHON_GIL=1" in done.stderr


def test_the_import_works_if_loading_the_backend_turns_the_gil_on():
    done = import_with("any(name.endswith(('._core', '.windows')) for name in sys.modules)")
    assert (done.returncode, done.stderr) == (0, "")
