"""The `location=` argument."""

from __future__ import annotations

import os

Location = str | os.PathLike[str] | None


def parse_location(location: str | os.PathLike[str] | None) -> str | None:
    if location is None:
        return None
    if not isinstance(location, (str, os.PathLike)):
        raise TypeError(f"location must be a str or a path, not {type(location).__name__}")
    text = os.fsdecode(location)
    if not text:
        raise ValueError("location is empty. For the default, pass None.")
    return text


def is_url(location: str | None) -> bool:
    if location is not None and "://" in location:
        scheme = location.partition("://")[0]  # the rest may hold a password
        if scheme in ("postgresql", "postgres"):
            return True
        raise ValueError(f"location has the unknown scheme {scheme!r}")
    if location is not None and "password=" in location:
        raise ValueError(
            "location looks like a libpq connection string. Write it as a postgresql:// URL."
        )
    return False
