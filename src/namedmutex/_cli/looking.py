"""`namedmutex list`, `show` and `clean`."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterator
from typing import Any

from .._objects.locations import parse_location
from .._objects.opening import backend_for
from .._values import names
from .._values.access import Descriptor, describe
from .._values.results import Owner, printable
from . import exits
from .arguments import UsageError, parse
from .output import complain, duration, say, width
from .survey import Holder, LockInfo, listed_name, survey
from .wrappers import command_of

_UNKNOWN = "-"
_HEADING: list[object] = [
    *("NAME", "STATE", "PID", "PROCESS", "USER", "HELD", "WAITERS"),
    *("KIND", "ROLE", "OTHER-USER", "COMMAND"),
]
_FLAGS = {"list": ["json", "all"], "show": ["json", "all"], "clean": ["forget"]}


def _read(topic: str, words: list[str]) -> tuple[dict[str, str], list[str]]:
    spellings = {"--location=": "location", **{f"--{flag}": flag for flag in _FLAGS[topic]}}
    options, operands = parse(topic, words, spellings, anywhere=True)
    expected = 1 if topic == "show" else 0
    if len(operands) < expected:
        raise UsageError("NAME is missing.")
    if len(operands) > expected:
        raise UsageError(f"'{printable(operands[expected])}' is one argument too many.")
    return dict(options), operands


def _survey(options: dict[str, str]) -> list[LockInfo]:
    if "all" in options and sys.platform != "win32" and os.geteuid() != 0:
        complain("warning: only root can see other users' locks.")
    return survey(options.get("location"), "all" in options)


def list_all(words: list[str]) -> int:
    options, _ = _read("list", words)
    found = _survey(options)
    if "json" in options:
        _say_json([_as_json(lock) for lock in found])
        return 0
    rows = [_HEADING, *(row for lock in found for row in _as_rows(lock))]
    hidden = None if "all" in options else _HEADING.index("OTHER-USER")
    _say_table([[cell for index, cell in enumerate(row) if index != hidden] for row in rows])
    return 0


def show(words: list[str]) -> int:
    options, (name,) = _read("show", words)
    names.parse(name)
    found = [lock for lock in _survey(options) if lock.name == listed_name(lock.kind, name)]
    found.sort(key=lambda lock: (lock.other_user or "", lock.kind))
    if not found:
        complain(f"No lock that you may see is named {names.label(name)}.")
        return exits.NOT_FOUND
    if "json" in options:
        first, *others = (
            {**_as_json(lock), "descriptor": _descriptor_as_json(lock.descriptor)} for lock in found
        )
        _say_json({**first, "others": others})
    else:
        gap: list[object] = ["", ""]
        _say_table([row for lock in found for row in (gap, *_as_details(lock))][1:])
    return 0


def clean(words: list[str]) -> int:
    options, _ = _read("clean", words)
    location = parse_location(options.get("location"))
    removed = backend_for(location)[0].clean(location, "forget" in options)
    say(*(f"Removed {what}" for what in removed))
    return 0


def _as_json(lock: LockInfo) -> dict[str, Any]:
    holders = [
        {**owner._asdict(), "role": role, "slot": slot, "command": command_of(owner)}
        for owner, role, slot in lock.holders
    ]
    return {
        "name": lock.name,
        "state": lock.state,
        "waiters": lock.waiters,
        "owner": lock.holders[0].owner._asdict() if lock.holders else None,
        "kind": lock.kind,
        "limit": lock.limit,
        "holders": holders,
        "other_user": lock.other_user,
    }


def _descriptor_as_json(descriptor: Descriptor | None) -> object:
    if descriptor is None:
        return None
    from .._security.models import from_plain

    return from_plain(descriptor).model_dump(mode="json")


def _say_json(value: object) -> None:
    say(*json.dumps(value, indent=2).splitlines())


def _as_rows(lock: LockInfo) -> Iterator[list[object]]:
    """One for each holder, or one alone if there is none."""
    kind = lock.kind if lock.limit is None else f"{lock.kind}({lock.limit})"
    holders = [(each.owner, _role(each)) for each in lock.holders]
    for owner, role in holders or [(Owner(), _UNKNOWN)]:
        pid = f"{owner.pid}@{owner.host}" if owner.pid and owner.host else owner.pid
        who = [pid, owner.process_name, owner.user]
        what = [kind, role, lock.other_user, command_of(owner)]
        yield [lock.name, lock.state, *who, _held(owner), lock.waiters, *what]


def _role(holder: Holder) -> str:
    return holder.role if holder.slot is None else f"slot-{holder.slot}"


def _held(owner: Owner) -> str | None:
    return None if owner.held_for is None else duration(owner.held_for)


def _as_details(lock: LockInfo) -> list[list[object]]:
    rows: list[list[object]] = [["Name:", lock.name], ["Kind:", lock.kind]]
    if lock.other_user is not None:
        rows.append(["Private to:", lock.other_user])
    if lock.kind == "semaphore":
        rows.append(["Limit:", lock.limit])
    rows.append(["State:", lock.state])
    for holder in lock.holders:
        owner, title = holder.owner, _role(holder).capitalize().replace("-", " ")
        rows.append([f"{title}:", owner._replace(held_for=None)])
        if (command := command_of(owner)) is not None:
            rows.append(["Command:", command])
        rows += [["Thread:", owner.thread_id], ["Held for:", _held(owner)]]
    rows.append(["Waiters:", lock.waiters])
    if lock.descriptor is None:
        return [*rows, ["Descriptor:", None]]
    rows.append(["Descriptor:", f"owner {lock.descriptor.owner or _UNKNOWN}"])
    if lock.descriptor.dacl is None:
        return [*rows, ["", "no DACL, so everyone has all access"]]
    entries = [
        f"{'allow' if allow else 'deny'} {trustee} {describe(mask)}"
        for allow, trustee, mask in lock.descriptor.dacl
    ]
    return rows + [["", entry] for entry in entries or ["an empty DACL, which allows nothing"]]


def _say_table(rows: list[list[Any]]) -> None:
    cells = [[_UNKNOWN if cell is None else printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(width, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (cell + " " * (room - width(cell)) for cell, room in zip(row, widths, strict=True))
        say("  ".join(padded).rstrip())
