"""From a name and options to an open handle, on the backend that the location chooses."""

from __future__ import annotations

from collections.abc import Callable

from .. import _backends, _security
from .._backends.interface import Backend, Request
from .._ownership.acquisition import Acquisition
from .._ownership.handle import Handle, Options
from .._ownership.local_state import LocalState
from .._runtime import process
from .._security import Security
from .._values import names
from .._values.access import to_mask
from .._values.errors import AccessDeniedError
from .._waiting.strategy import LOCAL, Strategy
from . import namespaces
from .locations import Location, is_url, parse_location


def backend_for(location: str | None) -> tuple[Backend, Strategy]:
    """The backend of a location that `parse_location` has returned, and how to wait on it."""
    if is_url(location):
        from .. import _postgres  # loads psycopg

        return _postgres, _postgres.STRATEGY
    return _backends.local, LOCAL


def wanted_access(access: int, name: names.Name | str | None) -> int:
    if mask := to_mask(access):
        return mask
    raise AccessDeniedError(f"A handle of {names.label(name)} must ask for some access, not 0.")


def request_by_name(name: str | bytes, access: int, create: bool, location: Location) -> Request:
    aliases = namespaces.aliases()
    text = _backends.local.decode_name(name) if isinstance(name, bytes) else name
    parsed = names.parse(text, aliases)
    bounds = aliases.get(parsed.scope)
    if bounds is not None and location is not None:
        raise ValueError(
            f"{names.label(parsed)} is in a private namespace, so it takes no location."
        )
    where = parse_location(location)
    return Request(parsed, wanted_access(access, parsed), create, where, bounds=bounds)


def request_to_create(
    name: str | bytes | None, access: int, location: Location, security: Security
) -> Request:
    if name is None:
        request = Request(None, wanted_access(access, None), True, parse_location(location))
    else:
        request = request_by_name(name, access, True, location)
    if security is None:
        return request
    descriptor, inheritable = _security.unpack(security)
    return request._replace(descriptor=descriptor, inheritable=inheritable)


def connect(
    request: Request, options: Options, initial_owner: bool, bind: Callable[[Handle], None]
) -> None:
    """Get a handle and pass it to `bind`. If anything fails, nothing stays open or owned."""
    backend, strategy = backend_for(request.location)
    if options.remember:
        request = request._replace(remember=True)
    acquisition = opened = None
    if initial_owner:
        acquisition = Acquisition(options.owner())
        request = request._replace(initial=acquisition)
    try:
        opened = backend.connect(request)
        handle = Handle(opened, request.name and request.name.text, options, strategy)
        if acquisition is not None and acquisition.result is not None:
            handle.state.accept(acquisition)
        bind(handle)
    except BaseException:
        if opened is not None:
            if acquisition is not None:
                LocalState.of(opened.lock).undo(acquisition)
            process.exclusively(opened.close)
        raise
