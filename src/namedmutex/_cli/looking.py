"""`namedmutex list`, `show` and `clean`."""

from __future__ import annotations

import json
from typing import Any

from .._backends.interface import ObjectInfo
from .._objects.listing import object_infos, short_name
from .._objects.locations import parse_location
from .._objects.opening import backend_for
from .._values import names
from .._values.access import Descriptor, describe
from .._values.results import Owner, printable
from . import exits
from .arguments import UsageError, parse
from .output import complain, duration, say, width

_UNKNOWN = "-"
_FLAGS = {"list": ["json"], "show": ["json"], "clean": ["forget"]}


def _read(topic: str, words: list[str]) -> tuple[dict[str, str], list[str]]:
    spellings = {"--location=": "location", **{f"--{flag}": flag for flag in _FLAGS[topic]}}
    options, operands = parse(topic, words, spellings, anywhere=True)
    expected = 1 if topic == "show" else 0
    if len(operands) < expected:
        raise UsageError("NAME is missing.")
    if len(operands) > expected:
        raise UsageError(f"'{printable(operands[expected])}' is one argument too many.")
    return dict(options), operands


def list_all(words: list[str]) -> int:
    options, _ = _read("list", words)
    found = object_infos(options.get("location"))
    if "json" in options:
        _say_json([_as_json(seen) for seen in found])
    else:
        heading = ["NAME", "STATE", "PID", "PROCESS", "USER", "HELD", "WAITERS"]
        _say_table([heading, *map(_as_row, found)])
    return 0


def show(words: list[str]) -> int:
    options, (name,) = _read("show", words)
    wanted = short_name(names.parse(name).canonical)
    seen = next(
        (each for each in object_infos(options.get("location")) if each.name == wanted), None
    )
    if seen is None:
        complain(f"No mutex that you may see is named {names.label(name)}.")
        return exits.NOT_FOUND
    if "json" in options:
        _say_json({**_as_json(seen), "descriptor": _descriptor_as_json(seen.descriptor)})
    else:
        _say_table(_as_details(seen))
    return 0


def clean(words: list[str]) -> int:
    options, _ = _read("clean", words)
    location = parse_location(options.get("location"))
    removed = backend_for(location)[0].clean(location, "forget" in options)
    say(*(f"Removed {what}" for what in removed))
    return 0


def _as_json(seen: ObjectInfo) -> dict[str, Any]:
    owner = None if seen.owner is None else seen.owner._asdict()
    return {"name": seen.name, "state": seen.state, "waiters": seen.waiters, "owner": owner}


def _descriptor_as_json(descriptor: Descriptor | None) -> object:
    if descriptor is None:
        return None
    from .._security.models import from_plain

    return from_plain(descriptor).model_dump(mode="json")


def _say_json(value: object) -> None:
    say(*json.dumps(value, indent=2).splitlines())


def _as_row(seen: ObjectInfo) -> list[object]:
    owner = seen.owner or Owner()
    pid = f"{owner.pid}@{owner.host}" if owner.pid and owner.host else owner.pid
    who = [pid, owner.process_name, owner.user]
    return [seen.name, seen.state, *who, _held(owner), seen.waiters]


def _held(owner: Owner) -> str | None:
    return None if owner.held_for is None else duration(owner.held_for)


def _as_details(seen: ObjectInfo) -> list[list[object]]:
    rows: list[list[object]] = [["Name:", seen.name], ["State:", seen.state]]
    if (owner := seen.owner) is not None:
        rows.append(["Owner:", owner._replace(held_for=None)])
        rows += [["Thread:", owner.thread_id], ["Held for:", _held(owner)]]
    rows.append(["Waiters:", seen.waiters])
    if seen.descriptor is None:
        return [*rows, ["Descriptor:", None]]
    rows.append(["Descriptor:", f"owner {seen.descriptor.owner or _UNKNOWN}"])
    if seen.descriptor.dacl is None:
        return [*rows, ["", "no DACL, so everyone has all access"]]
    entries = [
        f"{'allow' if allow else 'deny'} {trustee} {describe(mask)}"
        for allow, trustee, mask in seen.descriptor.dacl
    ]
    return rows + [["", entry] for entry in entries or ["an empty DACL, which allows nothing"]]


def _say_table(rows: list[list[Any]]) -> None:
    cells = [[_UNKNOWN if cell is None else printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(width, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (cell + " " * (room - width(cell)) for cell, room in zip(row, widths, strict=True))
        say("  ".join(padded).rstrip())
