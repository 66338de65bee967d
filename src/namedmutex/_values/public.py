"""The one place under which users know our classes and functions."""

from typing import Any


def publish(*public: Any) -> None:
    """Make pickles and tracebacks name the top package, since the files below it can move."""
    for each in public:
        each.__module__ = "namedmutex"
