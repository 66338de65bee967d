"""The descriptor for `run --allow`."""

from __future__ import annotations

from pydantic import ValidationError

from .._security.models import Ace, SecurityAttributes, SecurityDescriptor
from .._values.access import Access
from .._values.results import printable
from .arguments import UsageError

_TO_USE = Access.SYNCHRONIZE | Access.MODIFY_STATE | Access.READ_CONTROL


def security_for(trustees: list[str], superuser: str) -> SecurityAttributes:
    """The default rights, and for the trustees enough to hold the mutex and to look at it."""
    dacl = [Ace(trustee=trustee, access=Access.ALL) for trustee in ("owner", superuser)]
    for trustee in trustees:
        try:
            dacl.append(Ace(trustee=trustee, access=_TO_USE))
        except ValidationError:
            raise UsageError(
                "--allow takes user:NAME, group:NAME, everyone or on Windows a SID, "
                f"not '{printable(trustee)}'."
            ) from None
    return SecurityAttributes(descriptor=SecurityDescriptor(dacl=dacl))
