"""A helpful error for `with` on an object that only looks like a context manager."""

import sys
from collections.abc import Callable
from typing import NoReturn, TypeVar

Class = TypeVar("Class", bound=type)

# The method that `with` looks for first. A class that had both would pass for a context manager
# with `isinstance`, and code that enters whatever it can would enter it.
_FIRST = "exit" if sys.version_info >= (3, 14) else "enter"


class NoContextManagerError(TypeError, AttributeError):
    """What `with` raises, and what `hasattr` takes for a no."""


class _Refusal:
    """A method that can't even be looked up."""

    def __init__(self, advice: str) -> None:
        self._advice = advice

    def __get__(self, *_: object) -> NoReturn:
        raise NoContextManagerError(self._advice)


def refuses_with(advice: str) -> Callable[[Class], Class]:
    """Make `with` and `async with` raise a `TypeError`. `{with}` in the advice is the one used.

    Type checkers don't see what this adds, so they still flag the mistake.
    """

    def decorate(cls: Class) -> Class:
        for keyword, method in (("with", f"__{_FIRST}__"), ("async with", f"__a{_FIRST}__")):
            setattr(cls, method, _Refusal(advice.replace("{with}", keyword)))
        return cls

    return decorate
