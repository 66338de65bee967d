"""Access rights, and the descriptor that grants them, as plain values."""

from collections.abc import Collection
from enum import IntFlag
from typing import Any, NamedTuple

from .errors import AccessDeniedError


class Access(IntFlag):
    """Win32's access rights for a mutex."""

    MODIFY_STATE = 0x1
    DELETE = 0x10000
    READ_CONTROL = 0x20000
    """Read the security descriptor."""
    WRITE_DAC = 0x40000
    """Change who may use the mutex."""
    WRITE_OWNER = 0x80000
    """Change the descriptor's owner."""
    SYNCHRONIZE = 0x100000
    """Wait for the mutex. Releasing it needs no right."""
    ALL = 0x1F0001
    MAXIMUM_ALLOWED = 0x2000000
    """Ask for whatever the descriptor grants."""
    GENERIC_ALL = 0x10000000
    GENERIC_EXECUTE = 0x20000000
    GENERIC_WRITE = 0x40000000
    GENERIC_READ = 0x80000000

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: Any) -> Any:
        from pydantic_core import core_schema

        to_json = core_schema.plain_serializer_function_ser_schema(_spell, when_used="json")
        return core_schema.no_info_plain_validator_function(parse_access, serialization=to_json)

    @classmethod
    def __get_pydantic_json_schema__(cls, schema: Any, handler: Any) -> dict[str, Any]:
        about = {"description": f"Hex text, or names joined by |: {_names_of_rights()}"}
        if handler.mode == "serialization":
            return {"type": "string", **about}
        one = [{"type": "string"}, {"type": "integer", "minimum": 0}]
        several = {"type": "array", "items": {"anyOf": one}, "minItems": 1}
        return {"anyOf": [*one, several], **about}


class CreateFlags(IntFlag):
    """The flags of `NamedMutex.create_ex`."""

    INITIAL_OWNER = 1


# Arithmetic on flags is slow, so masks are plain ints inside the package.
ALL = Access.ALL.value
MAXIMUM_ALLOWED = Access.MAXIMUM_ALLOWED.value
SYNCHRONIZE = Access.SYNCHRONIZE.value
MAX_ENTRIES = 64  # in a DACL, or in any other list
MAX_FIELD = 1024  # characters in a trustee, or in rights as text
MAX_DOCUMENT = 1 << 18  # characters or bytes of JSON or SDDL
_OWNER_RIGHTS = Access.READ_CONTROL.value | Access.WRITE_DAC.value
_GENERIC = {0x80000000: 0x20001, 0x40000000: 0x20000, 0x20000000: 0x120000, 0x10000000: ALL}
_KNOWN = ALL | MAXIMUM_ALLOWED | sum(_GENERIC)


def excerpt(text: str) -> str:
    """Quote input in a message, but never much of it."""
    return repr(text if len(text) <= 80 else f"{text[:80]}...")


def check_size(what: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(f"{what} can have at most {limit} {unit}, not {size}")


def to_mask(access: int) -> int:
    """Check an access value, and replace its generic rights with the specific ones."""
    if not isinstance(access, int) or isinstance(access, bool):
        raise TypeError(f"access must be an Access flag or an int, not {type(access).__name__}")
    mask = int(access)
    if mask & ~_KNOWN:
        shown = f"{mask:#x}" if mask.bit_length() <= 64 else f"of {mask.bit_length()} bits"
        raise ValueError(f"access {shown} has bits that are no right of a mutex")
    if mask & ~(ALL | MAXIMUM_ALLOWED):
        for generic, specific in _GENERIC.items():
            if mask & generic:
                mask = mask & ~generic | specific
    return mask


def entry_mask(access: int) -> int:
    """Like `to_mask`, for an entry of a DACL."""
    mask = to_mask(access)
    if mask & MAXIMUM_ALLOWED:
        raise ValueError("MAXIMUM_ALLOWED is a request, and no right that an entry can hold")
    return mask


def parse_access(value: object) -> Access:
    """Read a flag, an int, a number as text, right names joined by `|`, or a list of these."""
    parts = value if isinstance(value, (list, tuple, set, frozenset)) else [value]
    if not parts:
        raise ValueError("the list of rights is empty")
    check_size("a list of rights", len(parts), MAX_ENTRIES, "items")
    mask = 0
    for part in parts:
        if isinstance(part, str):
            check_size("a text of rights", len(part), MAX_FIELD, "characters")
            for word in part.split("|"):
                mask |= _parse_right(word.strip())
        elif isinstance(part, int) and not isinstance(part, bool):
            mask |= int(part)
        else:
            shown = (
                repr(part)
                if part is None or isinstance(part, (bool, float))
                else f"a {type(part).__name__}"
            )
            raise ValueError(f"{shown} is no access value. Use right names, hex text or an int")
    to_mask(mask)
    return Access(mask)


def _parse_right(word: str) -> int:
    if word.upper() in Access.__members__:
        return Access[word.upper()].value
    try:
        return int(word, 0)  # refuses 00100000, which could be hex without its 0x
    except ValueError:
        raise ValueError(
            f"{excerpt(word)} is no right. The rights are {_names_of_rights()}"
        ) from None


def _names_of_rights() -> str:
    return ", ".join(Access.__members__).lower()


def _spell(access: int) -> str:
    """The form that JSON holds."""
    mask = int(access)
    if mask & ALL == ALL:
        return "|".join(["all", *(str(right.name).lower() for right in Access(mask & ~ALL))])
    return "|".join(str(right.name).lower() for right in Access(mask)) or "0x0"


def describe(mask: int) -> str:
    """The names of the rights in a mask."""
    return "ALL" if mask == ALL else Access(mask).name or "nothing"


class Entry(NamedTuple):
    """One entry of a DACL. `trustee` is `everyone`, `owner`, `user:…`, `group:…` or a SID."""

    allow: bool
    trustee: str
    mask: int


class Descriptor(NamedTuple):
    """A security descriptor as the backends see it. No `owner` means the creator."""

    owner: str | None
    dacl: tuple[Entry, ...] | None

    def rights_of(self, trustees: Collection[str]) -> int:
        """Everything granted to a caller who is these trustees. Earlier entries win."""
        if self.dacl is None:
            return ALL
        is_owner = self.owner in trustees
        allowed = _OWNER_RIGHTS if is_owner else 0
        denied = 0
        for allow, trustee, mask in self.dacl:
            if trustee == "everyone" or trustee in trustees or (trustee == "owner" and is_owner):
                if allow:
                    allowed |= mask & ~denied
                else:
                    denied |= mask
        return allowed & ALL


def grant(wanted: int, allowed: int) -> int:
    """The access of a new handle, or 0 if it must be refused."""
    if wanted & ALL & ~allowed:
        return 0
    return allowed if wanted & MAXIMUM_ALLOWED else wanted


def refusal(label: str, user: str, wanted: int, allowed: int) -> AccessDeniedError:
    if not allowed:
        return AccessDeniedError(
            f"{label} grants no access to {user}. Its creator can allow it with security=."
        )
    message = (
        f"{label} does not grant {describe(wanted & ALL)} to {user}, only {describe(allowed)}."
    )
    if allowed & SYNCHRONIZE:
        message += " Use NamedMutex(name) or NamedMutex.open(name), which ask for less."
    return AccessDeniedError(message)
