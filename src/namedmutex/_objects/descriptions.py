"""A handle's *description*: the dict of plain values that pickles and inheritance carry.

Every later release must be able to read it. Add keys with defaults, and never change one.
"""

from __future__ import annotations

from typing import Any

from .._backends.interface import Bounds, Request
from .._ownership.handle import Handle, Options
from .._values import names
from .._values.access import Descriptor, Entry
from .._values.errors import MutexError

VERSION = 1
_FLAGS = ("remember", "abandon_on_error")

Description = dict[str, Any]


def describe(handle: Handle) -> Description:
    request = handle.require_open().recipe()
    plain = None
    if request.descriptor is not None:
        owner, dacl = request.descriptor
        plain = owner, None if dacl is None else tuple(map(tuple, dacl))
    # Left out unless they are set, so that other pickles stay as older releases wrote them.
    flags = {flag: True for flag in _FLAGS if getattr(handle.options, flag)}
    return {
        "version": VERSION,
        "name": handle.name,
        "access": request.access,
        "location": request.location,
        "user": request.user,
        "descriptor": plain,
        "bounds": None if request.bounds is None else tuple(request.bounds),
        "owned_by": handle.options.owned_by,
        **flags,
    }


def options_from(description: Description, on_abandoned: Any = None) -> Options:
    flags = (description.get(flag, False) for flag in _FLAGS)
    return Options(description["owned_by"], on_abandoned, *flags)


def request_from(description: Description) -> Request:
    """The request that gets the described mutex, or makes it anew."""
    if description["version"] > VERSION:
        raise MutexError(
            f"This handle was written in format {description['version']}, and this release of "
            f"namedmutex reads format {VERSION}. Upgrade it.",
            1306,  # ERROR_REVISION_MISMATCH
        )
    name, descriptor = description["name"], description["descriptor"]
    if descriptor is not None:
        owner, dacl = descriptor
        descriptor = Descriptor(owner, None if dacl is None else tuple(map(Entry._make, dacl)))
    bounds = None
    if description.get("bounds") is not None:
        alias, boundary, trustees = description["bounds"]
        bounds = Bounds(alias, boundary, tuple(trustees))
    return Request(
        None if name is None else names.parse(name, [bounds.alias] if bounds else []),
        description["access"],
        True,
        description["location"],
        descriptor,
        user=description["user"],
        bounds=bounds,
        lazy=True,  # many tasks of a pool only carry the mutex
        remember=description.get("remember", False),
    )
