"""The part of Windows' Security Descriptor Definition Language that a mutex can honour."""

from __future__ import annotations

import re

from .._values.access import (
    ALL,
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
from . import trustees

ALIASES = {
    "WD": "S-1-1-0",
    "CO": "S-1-3-0",
    "CG": "S-1-3-1",
    "OW": "S-1-3-4",
    "NU": "S-1-5-2",
    "IU": "S-1-5-4",
    "SU": "S-1-5-6",
    "AN": "S-1-5-7",
    "ED": "S-1-5-9",
    "PS": "S-1-5-10",
    "AU": "S-1-5-11",
    "RC": "S-1-5-12",
    "SY": "S-1-5-18",
    "LS": "S-1-5-19",
    "NS": "S-1-5-20",
    "WR": "S-1-5-33",
    "BA": "S-1-5-32-544",
    "BU": "S-1-5-32-545",
    "BG": "S-1-5-32-546",
    "PU": "S-1-5-32-547",
    "AO": "S-1-5-32-548",
    "SO": "S-1-5-32-549",
    "PO": "S-1-5-32-550",
    "BO": "S-1-5-32-551",
    "RE": "S-1-5-32-552",
    "RU": "S-1-5-32-554",
    "RD": "S-1-5-32-555",
    "NO": "S-1-5-32-556",
    "MU": "S-1-5-32-558",
    "LU": "S-1-5-32-559",
    "IS": "S-1-5-32-568",
    "AC": "S-1-15-2-1",
}
_ALIAS_OF = {sid: alias for alias, sid in ALIASES.items()}
_RIGHTS = {
    "GA": Access.GENERIC_ALL,
    "GR": Access.GENERIC_READ,
    "GW": Access.GENERIC_WRITE,
    "GX": Access.GENERIC_EXECUTE,
    "CC": Access.MODIFY_STATE,
    "SD": Access.DELETE,
    "RC": Access.READ_CONTROL,
    "WD": Access.WRITE_DAC,
    "WO": Access.WRITE_OWNER,
}
_NULL_DACL = "NO_ACCESS_CONTROL"
_UNSUPPORTED = {"G": "a primary group (G:)", "S": "a SACL (S:)"}


def parse(text: str) -> Descriptor:
    """Read SDDL. `ValueError` names whatever is malformed or has no equivalent here."""
    check_size("SDDL", len(text), MAX_DOCUMENT, "characters")
    if not text.isascii():
        odd = next(character for character in text if not character.isascii())
        raise ValueError(f"SDDL has no character {odd!a}")
    before, *pieces = re.split(r"([OGDS]):", text.upper())
    if before.strip():
        raise ValueError(f"SDDL starts with O: or D:, not {excerpt(before)}")
    parts: dict[str, str] = {}
    for letter, body in zip(pieces[::2], pieces[1::2], strict=True):
        if letter in _UNSUPPORTED:
            raise ValueError(f"{_UNSUPPORTED[letter]} is not supported. Remove that part")
        if letter in parts:
            raise ValueError(f"the part {letter}: appears twice")
        parts[letter] = body.strip()
    if "D" not in parts:
        raise ValueError(f"the DACL (D:) is missing. To admit everyone, write D:{_NULL_DACL}")
    return Descriptor(_trustee(parts["O"]) if "O" in parts else None, _dacl(parts["D"]))


def _dacl(text: str) -> tuple[Entry, ...] | None:
    if text == _NULL_DACL:
        return None
    check_size("a DACL", text.count("("), MAX_ENTRIES, "entries")
    flags, *pieces = re.split(r"\(([^()]*)\)", text)
    if re.fullmatch(r"(P|AI|AR)+", flags.strip().removesuffix(_NULL_DACL)):
        raise ValueError(
            f"the DACL flags {excerpt(flags)} are not supported: "
            "a mutex inherits no entries. Remove them"
        )
    for stray in (flags, *pieces[1::2]):
        if stray.strip():
            raise ValueError(
                f"{excerpt(stray)} is no plain entry, such as (A;;GA;;;SY). "
                "Conditions are not supported"
            )
    return tuple(map(_entry, pieces[::2]))


def _entry(text: str) -> Entry:
    fields = [field.strip() for field in text.split(";")]
    if fields[0] not in ("A", "D"):
        raise ValueError(f"the entry type {excerpt(fields[0])} is not supported, only A and D")
    if len(fields) != 6:
        raise ValueError(f"the entry {excerpt(text)} has {len(fields)} fields, not 6")
    kind, flags, rights, guid, inherited_guid, account = fields
    if flags:
        raise ValueError(f"the entry flags {excerpt(flags)} are not supported. Remove them")
    if guid or inherited_guid:
        raise ValueError(f"the object GUID {excerpt(guid or inherited_guid)} is not supported")
    return Entry(kind == "A", _trustee(account), entry_mask(_rights(rights)))


def _rights(text: str) -> int:
    check_size("a text of rights", len(text), MAX_FIELD, "characters")
    if re.fullmatch(r"0X[0-9A-F]{1,8}", text):
        return int(text, 16)
    if text[:1].isdigit():
        raise ValueError(
            f"the rights {excerpt(text)} are no hex number of 32 bits, such as 0x100000"
        )
    mask = 0
    for start in range(0, len(text), 2):
        if (letters := text[start : start + 2]) not in _RIGHTS:
            raise ValueError(f"{letters!r} is no right of a mutex. Use hex, or {' '.join(_RIGHTS)}")
        mask |= _RIGHTS[letters]
    return mask


def _trustee(text: str) -> str:
    if text not in ALIASES and not text.startswith("S-"):
        raise ValueError(
            f"{excerpt(text)} is no alias of a fixed, well-known SID. Write the SID itself"
        )
    return trustees.from_sid(ALIASES.get(text, text))


def render(descriptor: Descriptor) -> str:
    """Write SDDL for a descriptor whose accounts are numeric ids or SIDs."""
    owner = "" if descriptor.owner is None else f"O:{_account(descriptor.owner)}"
    if descriptor.dacl is None:
        return f"{owner}D:{_NULL_DACL}"
    entries = (
        f"({'A' if allow else 'D'};;{mask & ALL:#x};;;{_account(trustee)})"
        for allow, trustee, mask in descriptor.dacl
    )
    return f"{owner}D:{''.join(entries)}"


def _account(trustee: str) -> str:
    sid = trustees.to_sid(trustee)
    return _ALIAS_OF.get(sid, sid)
