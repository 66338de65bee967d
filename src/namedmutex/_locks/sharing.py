"""Handles for other processes: pickles, and inheritance. Both carry a description."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

from .. import _backends
from .._backends.interface import Request
from .._objects.descriptions import Description, describe, options_from, request_from
from .._objects.namespaces import PrivateNamespace, aliases
from .._ownership.handle import Handle, Options
from .._runtime import process
from .._values.access import MAXIMUM_ALLOWED
from .._values.errors import AccessDeniedError, InvalidHandleError, MutexError, MutexNotFoundError
from .._waiting.strategy import LOCAL

if TYPE_CHECKING:
    from .mutex import NamedMutex

VARIABLE = "NAMEDMUTEX_INHERITED"


_inherited: dict[tuple[int, str], NamedMutex] = {}  # by number and proof


# --- Pickles


def reduce(mutex: NamedMutex, sending: bool) -> tuple[Any, ...]:
    """`sending` says that the pickle goes through one of multiprocessing's channels."""
    handle = mutex._handle
    description = describe(handle)
    arguments = type(mutex), description, handle.options.on_abandoned
    if handle.name is not None:
        return restore, arguments
    if not sending:
        raise TypeError(
            "An unnamed mutex can't be pickled, except through multiprocessing's processes, "
            "pools, queues and pipes. Give it a name, or pass it to a child with inherit()."
        )
    number, description["proof"] = handle.backend_handle.export()
    return restore, (*arguments, _backends.local.send(number))


def restore(
    cls: type[NamedMutex], description: Description, on_abandoned: Any, sent: Any = None
) -> NamedMutex:
    """Stored pickles name this function, as `namedmutex._sharing.restore`."""
    request, options = request_from(description), options_from(description, on_abandoned)
    if sent is not None:
        backend_handle = _backends.local.adopt(sent.detach(), description["proof"], request)
        return cls._wrap(Handle(backend_handle, None, options, LOCAL))
    with namespace_of(request):
        return _reconnect(cls, request, options)


def namespace_of(request: Request) -> AbstractContextManager[object]:
    """Keeps open the private namespace that an unpickled request needs, if it needs one."""
    bounds = request.bounds
    # With a location, the backend finds the namespace without an alias.
    if bounds is None or request.location or aliases().get(bounds.alias) == bounds:
        return nullcontext()
    return PrivateNamespace._enter(bounds, False, None)


def _reconnect(cls: type[NamedMutex], request: Request, options: Options) -> NamedMutex:
    try:
        return cls._connect(request, options)
    except AccessDeniedError:
        # A creator's handle can have rights that the descriptor grants to nobody.
        widest = cls._connect(request._replace(access=MAXIMUM_ALLOWED), options)
        if not widest.access & request.access:
            widest.close()
            raise
    try:
        return widest.duplicate(access=widest.access & request.access)
    finally:
        widest.close()


def allow_sending(cls: type[NamedMutex]) -> None:
    from multiprocessing.reduction import ForkingPickler

    ForkingPickler.register(cls, lambda mutex: reduce(mutex, True))


# --- Inheritance


def inherit(handles: Mapping[str, NamedMutex], /, **popen_kwargs: Any) -> dict[str, Any]:
    """Keyword arguments that pass inheritable handles to a child program.

    They suit `subprocess.Popen`, `asyncio.create_subprocess_exec` and `anyio.open_process`, and
    include your own. The child calls `NamedMutex.inherited(label)`. Keep the handles open until
    it has started.

    Args:
        handles: The handles by label.
        **popen_kwargs: Your other arguments. `env` and the list of descriptors are added to.
    """
    import json

    if not isinstance(handles, Mapping):
        raise TypeError(f"inherit() takes a mapping of labels to mutexes, not {handles!r}")
    table = {}
    for label, mutex in handles.items():
        handle = getattr(mutex, "_handle", None)
        if not isinstance(label, str) or not isinstance(handle, Handle):
            raise TypeError(f"inherit() needs a str and a NamedMutex, not {label!r}: {mutex!r}")
        if not handle.require_open().inheritable:
            raise ValueError(
                f"The handle of {handle.label} is not inheritable. Set its .inheritable, or pass "
                "its .duplicate(inheritable=True)."
            )
        number, proof = handle.backend_handle.export()
        table[label] = {**describe(handle), "number": number, "proof": proof}
    env = popen_kwargs.get("env")
    env = {**(os.environ if env is None else env), VARIABLE: json.dumps(table)}
    numbers = [entry["number"] for entry in table.values()]
    return _backends.local.spawn_options(numbers, {**popen_kwargs, "env": env})


def inherited(cls: type[NamedMutex], label: str) -> NamedMutex:
    import json

    try:
        table = json.loads(os.environ.get(VARIABLE, "{}"))
        if label not in table:
            known = ", ".join(map(repr, table)) or "nothing"
            raise MutexNotFoundError(
                f"No handle was inherited as {label!r}. With inherit(), the parent passed {known}."
            )
        description = table[label]
        key = int(description["number"]), str(description["proof"])
        options = options_from(description).check()
        request = request_from(description)._replace(inheritable=True, lazy=False)
    except MutexError:
        raise
    except (ValueError, LookupError, TypeError) as error:
        raise InvalidHandleError(f"{VARIABLE} is not what inherit() writes: {error!r}") from None

    def adopt_once() -> NamedMutex:
        if key not in _inherited:
            try:
                backend_handle = _backends.local.adopt(*key, request)
            except InvalidHandleError as error:
                raise InvalidHandleError(
                    f"{label!r} was not inherited by this process. {error} Each parent must pass "
                    "it on with inherit()."
                ) from None
            _inherited[key] = cls._wrap(Handle(backend_handle, description["name"], options, LOCAL))
        return _inherited[key]

    return process.exclusively(adopt_once)
