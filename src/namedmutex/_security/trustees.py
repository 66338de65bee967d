"""How trustees are spelled. Whether one exists is for the backend to say."""

from __future__ import annotations

import re

from .._values.access import MAX_FIELD, check_size, excerpt

_SID = re.compile(r"S-1-(0X[0-9A-F]{1,12}|[0-9]{1,15})((?:-[0-9]{1,10}){1,15})")
KEYWORDS = {"S-1-1-0": "everyone", "S-1-3-4": "owner"}
# Samba's SIDs for Unix ids.
UNIX_PREFIXES = {"user": "S-1-22-1-", "group": "S-1-22-2-"}


def normalize(text: str) -> str:
    """One spelling for each way to name a trustee. An account's name keeps its letter case."""
    check_size("a trustee", len(text), MAX_FIELD, "characters")
    kind, colon, account = (part.strip() for part in text.partition(":"))
    kind = kind.lower()
    if not colon and kind in KEYWORDS.values():
        return kind
    if kind in UNIX_PREFIXES and account and account.isprintable():
        return f"{kind}:{account}"
    if not colon and kind.startswith("s-"):
        return from_sid(text.strip())
    raise ValueError(
        f"{excerpt(text)} is no trustee. "
        "Write everyone, owner, user:NAME-or-ID, group:NAME-or-ID or a SID"
    )


def from_sid(text: str) -> str:
    if (match := _SID.fullmatch(text.upper())) is None:
        raise ValueError(f"{excerpt(text)} is no well-formed SID")
    authority = int(match[1], 16 if "X" in match[1] else 10)
    parts = [int(part) for part in match[2].split("-")[1:]]
    if authority >> 48 or max(parts) >> 32:
        raise ValueError(f"the SID {excerpt(text)} has a number that is too large")
    head = f"0x{authority:012X}" if authority >> 32 else authority
    sid = "-".join(map(str, ("S-1", head, *parts)))
    for kind, prefix in UNIX_PREFIXES.items():
        if sid == f"{prefix}{parts[-1]}":
            return f"{kind}:{parts[-1]}"
    return KEYWORDS.get(sid, sid)


def to_sid(trustee: str) -> str:
    """The SID of a keyword, a numeric id or a SID."""
    kind, _, number = trustee.partition(":")
    if kind in UNIX_PREFIXES:
        return f"{UNIX_PREFIXES[kind]}{int(number)}"
    return next((sid for sid, keyword in KEYWORDS.items() if keyword == trustee), trustee)
