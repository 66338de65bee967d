"""Private namespaces."""

from __future__ import annotations

import atexit
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NoReturn, Self

from .. import _backends, _security
from .._backends.interface import Bounds
from .._values import names
from .._values.access import Descriptor
from .._values.errors import MutexError

if TYPE_CHECKING:
    from .._security.models import Boundary

# Each has the function that closes it. Whoever pops that calls it, so threads need no lock.
_opened: dict[PrivateNamespace, Callable[[], None]] = {}


class PrivateNamespace:
    """A space of names that only those inside its boundary can create.

    While it is open in a process, `"alias\\name"` works there as a mutex name. It stays open
    until `close()`, the end of a `with` block, or the end of the process.
    """

    __slots__ = ("_bounds",)
    _bounds: Bounds

    def __init__(self) -> None:
        raise TypeError("Use PrivateNamespace.create() or PrivateNamespace.open().")

    @classmethod
    def create(
        cls,
        alias: str,
        boundary: Boundary | Mapping[str, Any],
        *,
        security: _security.Security = None,
    ) -> Self:
        """Create it, as CreatePrivateNamespaceW does.

        Args:
            alias: The prefix of its names.
            boundary: The caller must be every one of its trustees.
            security: Who may open it. The default is this user and root or SYSTEM.

        Raises:
            AccessDeniedError: If the caller is outside the boundary.
            MutexError: With code 183, if it exists.
        """
        descriptor, inheritable = _security.unpack(security)
        if inheritable:
            raise ValueError("A private namespace can't be inherited. Let the child open it.")
        return cls._enter(_bounds_of(alias, boundary), True, descriptor)

    @classmethod
    def open(cls, alias: str, boundary: Boundary | Mapping[str, Any]) -> Self:
        """Open it, as OpenPrivateNamespaceW does.

        Raises:
            MutexNotFoundError: Unless its creator has it open.
        """
        return cls._enter(_bounds_of(alias, boundary), False, None)

    @classmethod
    def _enter(cls, bounds: Bounds, create: bool, descriptor: Descriptor | None) -> Self:
        self = cls.__new__(cls)
        self._bounds = bounds
        _check_alias_is_free(bounds)
        _opened[self] = _backends.local.open_namespace(bounds, create, descriptor)
        try:
            _check_alias_is_free(bounds)  # another thread may have been as fast
        except MutexError:
            self.close()
            raise
        return self

    @property
    def alias(self) -> str:
        """The prefix of its names."""
        return self._bounds.alias

    @property
    def closed(self) -> bool:
        """Whether `close` has been called."""
        return self not in _opened

    def close(self) -> None:
        """Give up the alias. Handles of its mutexes go on working. Safe to repeat."""
        if close := _opened.pop(self, None):
            close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A private namespace can't be pickled. Pickle its mutexes, or let the other process "
            "call PrivateNamespace.open()."
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.alias!r} {'closed' if self.closed else 'open'}>"


def _bounds_of(alias: str, boundary: Boundary | Mapping[str, Any]) -> Bounds:
    from .._security.models import Boundary

    names.check_alias(alias)
    checked = Boundary.model_validate(boundary)
    trustees = set(map(_backends.local.resolve_trustee, checked.trustees))
    return Bounds(alias, checked.name, tuple(sorted(trustees)))


def _check_alias_is_free(bounds: Bounds) -> None:
    for other in list(_opened):
        if other.alias == bounds.alias and other._bounds != bounds:
            raise MutexError(
                f"In this process, the alias {names.label(bounds.alias)} already stands for a "
                "namespace with another boundary. Close that one first.",
                52,  # ERROR_DUP_NAME
            )


def aliases() -> dict[str, Bounds]:
    """The private namespaces that are open in this process."""
    return {each.alias: each._bounds for each in list(_opened)} if _opened else {}


@atexit.register
def _close_all() -> None:
    for each in list(_opened):
        each.close()
