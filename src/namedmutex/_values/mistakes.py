"""A helpful error for `with` on an object that only looks like a context manager."""

from collections.abc import Callable
from typing import NoReturn, TypeVar

Class = TypeVar("Class", bound=type)


def refuses_with(advice: str) -> Callable[[Class], Class]:
    """Make `with` and `async with` raise `TypeError`. `{with}` in the advice is the one used.

    Type checkers don't see the methods that this adds, so they still flag the mistake.
    """

    def refusal(keyword: str) -> Callable[..., NoReturn]:
        def refuse(*_: object) -> NoReturn:
            raise TypeError(advice.replace("{with}", keyword))

        return refuse

    def decorate(cls: Class) -> Class:
        for keyword, prefix in (("with", ""), ("async with", "a")):
            for method in ("enter", "exit"):  # Python looks for both before it calls either
                setattr(cls, f"__{prefix}{method}__", refusal(keyword))
        return cls

    return decorate
