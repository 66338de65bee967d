"""The name of the mutex of a key, or of a file. Old and new releases must agree on these."""

import os
import re
from hashlib import sha256

from .errors import InvalidNameError
from .names import LOCAL, MAX_UNITS, Name, label, utf16

_HASHED_UNITS = 66  # "/#" and the digest
# What no name may have; surrogates, since a pair of them would be the same name as the character
# that it stands for; and a key that would pass for another's digest.
_NEEDS_HASHING = re.compile(r"[\\\0\ud800-\udfff]|\A#[0-9a-f]{64}\Z")
_FILES = Name("filelock", LOCAL, "filelock")


def _room_after(prefix: Name) -> int:
    """In UTF-16 units. It is the same whether or not the prefix spells out `Local\\`."""
    return MAX_UNITS - len(utf16(prefix.canonical)) // 2


def check_prefix(prefix: Name) -> None:
    if (excess := _HASHED_UNITS - _room_after(prefix)) > 0:
        raise InvalidNameError(
            f"The prefix {label(prefix)} leaves no room for a key. Shorten it by {excess}.", 206
        )


def name_of_key(prefix: Name, key: str) -> Name:
    """`prefix/key`, or `prefix/#digest` if that would be no name, or another key's."""
    if len(utf16(key)) // 2 >= _room_after(prefix) or _NEEDS_HASHING.search(key):
        key = "#" + sha256(key.encode("utf-8", "surrogatepass")).hexdigest()
    return Name(f"{prefix.text}/{key}", prefix.scope, f"{prefix.leaf}/{key}")


def name_of_file(path: str | os.PathLike[str]) -> str:
    """`filelock/` and the resolved path, so that all the spellings of a path give one name."""
    resolved = os.path.normcase(os.path.realpath(path))
    return name_of_key(_FILES, resolved.replace(os.sep, "/").removeprefix("/")).text
