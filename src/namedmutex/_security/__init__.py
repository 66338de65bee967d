"""From the `security=` argument to plain values. pydantic is loaded only for a descriptor."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

from .._values.access import Descriptor

if TYPE_CHECKING:
    from .models import SecurityAttributes, SecurityDescriptor

Security: TypeAlias = "SecurityAttributes | SecurityDescriptor | Mapping[str, Any] | None"


def unpack(security: Security) -> tuple[Descriptor | None, bool]:
    """The descriptor, and whether the handle is inheritable."""
    if security is None:
        return None, False
    if isinstance(security, Mapping) and security.keys() <= {"inherit_handle"}:
        inherit = security.get("inherit_handle", False)
        if isinstance(inherit, bool):
            return None, inherit
    from . import models

    if isinstance(security, models.SecurityDescriptor):
        return models.to_plain(security), False
    if not isinstance(security, (models.SecurityAttributes, Mapping)):
        hint = " For SDDL, use SecurityDescriptor.from_sddl()." if isinstance(security, str) else ""
        raise TypeError(
            "security must be SecurityAttributes, a mapping of the same shape or a "
            f"SecurityDescriptor, not {type(security).__name__}.{hint}"
        )
    attributes = models.SecurityAttributes.model_validate(security)
    descriptor = attributes.descriptor
    return None if descriptor is None else models.to_plain(descriptor), attributes.inherit_handle
