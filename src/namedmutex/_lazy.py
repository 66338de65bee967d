"""Exporting names. Those that most programs never use load when they are first asked for."""

from collections.abc import Callable
from typing import Any

from ._runtime import process


def loader(package: dict[str, Any], homes: dict[str, tuple[str, ...]]) -> Callable[[str], Any]:
    """A `__getattr__` for the package with these globals. `homes` has each module's names."""

    def load(name: str) -> Any:
        for home, names in homes.items():
            if name in names:
                process.load(f"{package['__name__']}.{home}")
                module = __import__(home, package, fromlist=names, level=1)
                package.update({each: getattr(module, each) for each in names})
                return package[name]
        raise AttributeError(f"module {package['__name__']!r} has no attribute {name!r}")

    return load


def load_now(package: object, *names: str) -> None:
    """For a module that needs them later, when a process that has dropped root can't read code."""
    for name in names:
        getattr(package, name)


def publish(*public: Any) -> None:
    """Make pickles and tracebacks name the public place, which does not move."""
    for each in public:
        each.__module__ = "namedmutex"
