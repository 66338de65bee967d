"""Builds the C core. Windows has none, so its wheel is pure Python."""

import os
import shlex
import subprocess
import sys
import sysconfig
from glob import glob
from importlib.util import find_spec

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

CORE = Extension(
    "namedmutex._backends.posix._core",
    sources=sorted(glob("src/namedmutex/_backends/posix/core/*.c")),
    depends=glob("src/namedmutex/_backends/posix/core/*.h"),
    extra_compile_args=["-std=c11", "-Wall", "-Wextra", "-fvisibility=hidden"],
)


def finds(compiler, header):
    """Whether a compiler runs, and has a header."""
    command = [*shlex.split(compiler), *shlex.split(os.environ.get("CPPFLAGS", ""))]
    command += [*shlex.split(os.environ.get("CFLAGS", "")), "-E", "-x", "c", "-"]
    try:
        done = subprocess.run(command, input=f"#include <{header}>\n".encode(), capture_output=True)
    except OSError:
        return False
    return done.returncode == 0


def require_headers(compiler):
    """Stop before the build, whose log would bury the reason."""
    header = os.path.join(sysconfig.get_path("include"), "Python.h")
    if not os.path.exists(header) and not finds(compiler, "Python.h"):
        python = f"python{sysconfig.get_python_version()}"
        sys.exit(
            f"namedmutex needs Python's headers: install {python}-dev (Debian, Ubuntu), "
            f"{python}-devel (Fedora, RHEL) or python3-dev (Alpine)."
        )


def substitute(compiler):
    """Use another compiler than Python's own, whose flags, such as conda's, it may not know."""
    os.environ["CC"] = compiler
    os.environ.setdefault("CFLAGS", "-O3 -DNDEBUG -fno-strict-overflow")


class BuildWithZig(build_ext):
    """Builds with the C compiler in the ziglang package, which pip fetches for this build only."""

    def run(self):
        if find_spec("ziglang") is None:  # as with --no-build-isolation
            sys.exit("namedmutex needs a C compiler: install gcc or clang, or pip install ziglang.")
        # By default it builds for this very processor, and an image may run on an older one.
        compiler = shlex.join([sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline"])
        linking = "-shared -undefined dynamic_lookup" if sys.platform == "darwin" else "-shared"
        substitute(compiler)
        os.environ["LDSHARED"] = f"{compiler} {linking}"
        cache = os.path.abspath(os.path.join(self.build_temp, "zig"))  # there may be no home
        os.environ.setdefault("ZIG_GLOBAL_CACHE_DIR", cache)
        os.environ.setdefault("ZIG_LOCAL_CACHE_DIR", cache)
        super().run()


if os.name == "nt":
    # Not "any": pip would install that on other systems too, where it lacks the core.
    setup(options={"bdist_wheel": {"plat_name": sysconfig.get_platform()}})
else:
    compiler = os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc"
    require_headers(compiler)
    # A compiler that the user named is never replaced.
    if os.environ.get("CC") or finds(compiler, "stdlib.h"):
        setup(ext_modules=[CORE])
    elif finds("cc", "stdlib.h"):  # Python was built with another one
        substitute("cc")
        setup(ext_modules=[CORE])
    else:
        setup(ext_modules=[CORE], setup_requires=["ziglang"], cmdclass={"build_ext": BuildWithZig})
