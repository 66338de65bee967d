"""Win32's rules for names."""

import codecs
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from .errors import InvalidNameError
from .results import printable

MAX_UNITS = 260
LOCAL, GLOBAL = "Local", "Global"
# The stored format of `_objects/parts.py`.
_PART = r"(?:Local\\|([^\\]+\\))?namedmutex\.(semaphore|rwlock)/(.+)/([a-z0-9-]+)"


class Name(NamedTuple):
    """A checked name."""

    text: str  # as the caller spelled it
    scope: str
    leaf: str

    @property
    def canonical(self) -> str:
        """One spelling for all that mean the same object."""
        return f"{self.scope}\\{self.leaf}"


def utf16(text: str) -> bytes:
    # str.encode would import the codec, which a process that dropped root may be unable to.
    return codecs.utf_16_le_encode(text, "surrogatepass")[0]


def label(name: Name | str | None) -> str:
    """How messages refer to a mutex. A part of a larger lock goes by the name that users gave."""
    if name is None:
        return "the unnamed mutex"
    text = name if isinstance(name, str) else name.text
    if "namedmutex." not in text or not (found := re.fullmatch(_PART, text, re.DOTALL)):
        return f"'{printable(text)}'"
    scope, kind, leaf, part = found.groups("")
    whole = f"'{printable(scope + leaf)}'"
    if kind == "rwlock":
        return f"the read-write lock {whole}"
    return f"slot {part} of the semaphore {whole}" if part.isdigit() else f"the semaphore {whole}"


def parse(text: str, aliases: Iterable[str] = ()) -> Name:
    """Check a name. `aliases` are the prefixes of the private namespaces that are open."""
    if not isinstance(text, str):
        raise TypeError(f"a mutex name must be str or bytes, not {type(text).__name__}")
    _check_length(text)
    return _parse(text, tuple(aliases))


def _check_length(text: str) -> None:
    if len(text) <= MAX_UNITS // 2:
        return
    counted = text[: 10 * MAX_UNITS]
    if (units := len(utf16(counted)) // 2) > MAX_UNITS:
        size = units if len(counted) == len(text) else f"over {units}"
        raise InvalidNameError(
            f"{label(text[:40] + '...')} is {size} UTF-16 units long; the limit is {MAX_UNITS}.",
            206,
        )


@lru_cache(maxsize=128, typed=True)
def _parse(text: str, aliases: tuple[str, ...]) -> Name:
    if not text:
        raise InvalidNameError("The name is empty. For an unnamed mutex, pass None.", 123)
    if "\0" in text:
        raise InvalidNameError(f"{label(text)} contains a NUL character.", 123)
    scope, backslash, leaf = text.partition("\\")
    if not backslash:
        return Name(text, LOCAL, text)
    if not scope:
        raise InvalidNameError(f"{label(text)} starts with a backslash.", 161)
    if (scope not in (LOCAL, GLOBAL) and scope not in aliases) or "\\" in leaf:
        raise InvalidNameError(
            f"{label(text)} has a backslash that ends no known prefix. "
            "The prefixes are 'Local\\' and 'Global\\', in that letter case, and the alias of "
            "an open PrivateNamespace.",
            3,
        )
    if not leaf:
        raise InvalidNameError(f"{label(text)} has nothing after its prefix.", 123)
    return Name(text, scope, leaf)


def check_part(text: str, what: str) -> None:
    """Check text that will be one part of a name."""
    if not isinstance(text, str):
        raise TypeError(f"{what} must be a str, not {type(text).__name__}")
    if not text:
        raise InvalidNameError(f"{what} is empty.", 123)
    _check_length(text)
    if "\\" in text:
        raise InvalidNameError(f"{what} {label(text)} contains a backslash.", 123)
    parse(text)


def check_alias(alias: str) -> None:
    check_part(alias, "alias")
    if alias.lower() in ("local", "global", "session"):
        raise InvalidNameError(f"The prefix {label(alias)} is the system's. Use another alias.")
