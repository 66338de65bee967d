"""The pydantic models. Users store their JSON: add fields with defaults, and never change one."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from contextlib import suppress
from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Never, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_core import PydanticKnownError

from .. import _backends
from .._values.access import (
    MAX_DOCUMENT,
    MAX_ENTRIES,
    MAX_FIELD,
    Access,
    Descriptor,
    Entry,
    check_size,
    entry_mask,
    excerpt,
)
from .._values.public import publish
from . import sddl, trustees

_MISSING: Any = object()


def _known_trustee(text: str) -> str:
    trustee = trustees.normalize(text)
    _backends.local.resolve_trustee(trustee)
    return trustee


def _keyword(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _bounded(items: object) -> object:
    """pydantic counts only the valid items, so it would read a list of bad ones to its end."""
    if not isinstance(items, Iterable) or isinstance(items, (str, bytes, bytearray, Mapping)):
        return items
    first = tuple(islice(items, MAX_ENTRIES + 1))
    if len(first) > MAX_ENTRIES:
        size = len(items) if isinstance(items, Sized) else None
        raise PydanticKnownError(
            "too_long", {"field_type": "Tuple", "max_length": MAX_ENTRIES, "actual_length": size}
        )
    return first


def _refusal(
    model: type[BaseModel], text: str | bytes | bytearray, error: ValueError
) -> ValidationError:
    text = text[:MAX_FIELD]
    return ValidationError.from_exception_data(
        model.__name__, [{"type": "value_error", "input": text, "ctx": {"error": error}}]
    )


def _refuse_repeats(pairs: list[tuple[str, object]]) -> None:
    seen = set()
    for key, _ in pairs:
        if key in seen:
            raise ValueError(f"the field {excerpt(key)} appears twice in one object")
        seen.add(key)


Trustee = Annotated[
    str,
    AfterValidator(_known_trustee),
    Field(
        description="everyone, owner, user:NAME-or-ID, group:NAME-or-ID, or a SID",
        examples=["user:www-data", "group:1000", "everyone"],
    ),
]


class _Model(BaseModel):
    model_config: ClassVar[ConfigDict] = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _has_few_fields(cls, data: object) -> object:
        """pydantic would report each unknown field, by its whole name."""
        if isinstance(data, Mapping):
            check_size("an object", len(data), MAX_ENTRIES, "fields")
            for key in data:
                if isinstance(key, (str, bytes)):
                    check_size("a field's name", len(key), MAX_FIELD, "characters")
        return data

    @classmethod
    def model_validate_json(cls, json_data: str | bytes | bytearray, **options: Any) -> Self:
        """Read JSON, also with a byte-order mark or in UTF-16, as Windows' tools save it."""
        try:
            if isinstance(json_data, (str, bytes, bytearray)):
                check_size("JSON", len(json_data), MAX_DOCUMENT, "characters or bytes")
            if isinstance(json_data, (bytes, bytearray)):
                json_data = json_data.decode(json.detect_encoding(json_data))
            if isinstance(json_data, str):
                json_data = json_data.removeprefix("\ufeff")
                # pydantic would keep the last of two `dacl` fields. It reports the other faults.
                with suppress(json.JSONDecodeError, RecursionError):
                    json.loads(json_data, object_pairs_hook=_refuse_repeats, parse_int=str)
        except UnicodeDecodeError as error:
            fault = ValueError(f"{error}. Save the file as UTF-8")
            raise _refusal(cls, json_data, fault) from None
        except ValueError as error:
            raise _refusal(cls, json_data, error) from None
        return super().model_validate_json(json_data, **options)


class Ace(_Model):
    """One entry of a DACL: it allows or denies some rights to one trustee.

    Attributes:
        kind (str): `"allow"` or `"deny"`.
        trustee (str): `everyone`, `owner`, `user:NAME-or-ID`, `group:NAME-or-ID`, or a SID.
        access (Access): Also an int, hex text, or right names. Generic rights become specific.
    """

    kind: Annotated[Literal["allow", "deny"], BeforeValidator(_keyword)] = "allow"
    trustee: Trustee
    access: Annotated[Access, AfterValidator(lambda access: Access(entry_mask(access)))]

    if TYPE_CHECKING:

        def __init__(
            self,
            *,
            kind: Literal["allow", "deny"] = "allow",
            trustee: str,
            access: Access | int | str | Sequence[Access | int | str],
        ) -> None: ...


class SecurityDescriptor(_Model):
    """Who may use a mutex.

    Attributes:
        owner (str | None): Who may always read and change the descriptor. `None` means the creator.
        dacl (tuple[Ace, ...] | None): At most 64 entries, applied in order. Empty admits nobody,
            and `None` everyone.
    """

    owner: Trustee | None = None
    dacl: Annotated[tuple[Ace, ...], Field(max_length=MAX_ENTRIES)] | None

    if TYPE_CHECKING:

        def __init__(
            self, *, owner: str | None = None, dacl: Sequence[Ace | Mapping[str, Any]] | None
        ) -> None: ...

    @field_validator("owner")
    @classmethod
    def _owner_is_an_account(cls, owner: str | None) -> str | None:
        if owner is not None and _resolve(owner) in trustees.KEYWORDS.values():
            raise ValueError(f"the owner must be a user or a group, not {owner!r}")
        return owner

    @field_validator("dacl", mode="before")
    @classmethod
    def _dacl_has_an_order(cls, dacl: object) -> object:
        if isinstance(dacl, (set, frozenset)):
            raise ValueError("entries apply in order, and a set has none. Use a list")
        return _bounded(dacl)

    @classmethod
    def from_sddl(cls, text: str) -> Self:
        """Read SDDL such as `"D:(A;;GA;;;SY)(A;;0x100000;;;WD)"`.

        Raises:
            ValidationError: It names whatever is malformed or not supported.
        """
        if not isinstance(text, str):
            raise TypeError(f"SDDL must be a str, not {type(text).__name__}")
        try:
            plain = sddl.parse(text.removeprefix("\ufeff"))
        except ValueError as error:
            raise _refusal(cls, text, error) from None
        return cls.model_validate(_fields(plain))

    def to_sddl(self) -> str:
        """Write SDDL. Names become SIDs: on POSIX, `S-1-22-1-UID` and `S-1-22-2-GID`."""
        return sddl.render(to_plain(self, lambda each: _resolve(each) if ":" in each else each))


class SecurityAttributes(_Model):
    """What `security=` takes, as Win32's SECURITY_ATTRIBUTES.

    Attributes:
        inherit_handle: Whether child programs can inherit the new handle.
        descriptor: For a mutex that the call creates. `None` admits the creating user and root
            or SYSTEM.
    """

    inherit_handle: bool = False
    descriptor: SecurityDescriptor | None = None

    if TYPE_CHECKING:

        def __init__(
            self,
            *,
            inherit_handle: bool = False,
            descriptor: SecurityDescriptor | Mapping[str, Any] | None = None,
        ) -> None: ...


class Boundary(_Model):
    """Who may create a private namespace. With the alias, it identifies the namespace.

    Attributes:
        name (str): Any text without backslashes.
        trustees (tuple[str, ...]): The creator must be every one of them, in any order.
    """

    name: Annotated[str, Field(min_length=1, max_length=260)]
    trustees: Annotated[
        tuple[Trustee, ...], Field(max_length=MAX_ENTRIES), BeforeValidator(_bounded)
    ]

    def __init__(
        self, /, name: str = _MISSING, trustees: Iterable[str] = _MISSING, **more: Never
    ) -> None:
        given = {"name": name, "trustees": trustees, **more}
        super().__init__(**{key: value for key, value in given.items() if value is not _MISSING})

    @field_validator("name")
    @classmethod
    def _name_is_plain(cls, name: str) -> str:
        if "\\" in name or "\0" in name:
            raise ValueError("a boundary's name can't hold a backslash or NUL")
        return name

    @field_validator("trustees")
    @classmethod
    def _trustees_are_accounts(cls, given: tuple[str, ...]) -> tuple[str, ...]:
        if not given:
            raise ValueError("a boundary needs a trustee. To let anyone create it, use everyone")
        if "owner" in given:
            raise ValueError("a boundary has no owner. Name a user or a group")
        return given


def _resolve(trustee: str) -> str:
    return _backends.local.resolve_trustee(trustee)


def to_plain(model: SecurityDescriptor, resolve: Callable[[str], str] = _resolve) -> Descriptor:
    """The descriptor as the backends take it."""
    # model_copy(update=...) validates nothing, and a wrong `kind` must not pass for either.
    dacl = None if model.dacl is None else list(map(dict, islice(model.dacl, MAX_ENTRIES + 1)))
    model = SecurityDescriptor(owner=model.owner, dacl=dacl)
    owner = None if model.owner is None else resolve(model.owner)
    if model.dacl is None:
        return Descriptor(owner, None)
    entries = (Entry(a.kind == "allow", resolve(a.trustee), a.access.value) for a in model.dacl)
    return Descriptor(owner, tuple(entries))


def from_plain(plain: Descriptor) -> SecurityDescriptor:
    return SecurityDescriptor.model_validate(_fields(plain))


def _fields(plain: Descriptor) -> dict[str, Any]:
    entries = [
        {"kind": "allow" if allow else "deny", "trustee": trustee, "access": mask}
        for allow, trustee, mask in plain.dacl or ()
    ]
    return {"owner": plain.owner, "dacl": None if plain.dacl is None else entries}


publish(Ace, Boundary, SecurityAttributes, SecurityDescriptor)
