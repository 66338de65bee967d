"""Input past a limit is refused by that limit, before it is read, and is not echoed."""

import itertools
import sys

import pytest
from pydantic import ValidationError

from namedmutex import (
    Ace,
    Boundary,
    MutexError,
    NamedMutex,
    SecurityAttributes,
    SecurityDescriptor,
    single_instance,
)

MANY = 1_000_000
LONG, ACE = "x" * MANY, {"trustee": "everyone", "access": "all"}
sddl, from_json = SecurityDescriptor.from_sddl, SecurityAttributes.model_validate_json


def copied_with(dacl):
    return SecurityDescriptor(dacl=[]).model_copy(update={"dacl": dacl})


# Where it can, the input also starts with another fault, which reading it would report instead.
CASES = {
    "SDDL": (lambda: sddl("D:" + "(X;;GA;;;WD)" * MANY), "at most 262144"),
    "SDDL entries": (lambda: sddl("D:" + "(X;;GA;;;WD)" * 9999), "at most 64"),
    "SDDL rights": (lambda: sddl(f"D:(A;;{'ZZ' * 9999};;;WD)"), "at most 1024"),
    "SDDL start": (lambda: sddl(LONG[:9999]), "starts with"),
    "SDDL stray": (lambda: sddl(f"D:{LONG[:9999]}"), "no plain entry"),
    "SDDL SID": (lambda: sddl(f"D:(A;;GA;;;S-{LONG[:9999]})"), "no well-formed SID"),
    "JSON": (lambda: from_json(LONG), "at most 262144"),
    "JSON bytes": (lambda: from_json(b"\xff" * MANY), "at most 262144"),
    "JSON key": (lambda: from_json(f'{{"{LONG[:9999]}": 1}}'), "at most 1024"),
    "fields": (
        lambda: NamedMutex("m", security=dict.fromkeys(map(str, range(9999)))),
        "at most 64",
    ),
    "DACL": (lambda: SecurityDescriptor(dacl=itertools.repeat(ACE)), "at most 64"),
    "bad DACL": (lambda: SecurityDescriptor(dacl=[{}] * MANY), "at most 64"),
    "copy": (lambda: copied_with(itertools.repeat(Ace(**ACE))).to_sddl(), "at most 64"),
    "trustees": (lambda: Boundary("b", itertools.repeat("?")), "at most 64"),
    "boundary": (lambda: Boundary(LONG, ["everyone"]), "at most 260"),
    "trustee": (lambda: Ace(trustee=f"user:{LONG}", access=1), "at most 1024"),
    "rights": (lambda: Ace(trustee="owner", access=["x"] * MANY), "at most 64"),
    "rights text": (lambda: Ace(trustee="owner", access=LONG), "at most 1024"),
    "rights nested": (lambda: Ace(trustee="owner", access=[[1] * MANY]), "no access value"),
    "mask": (lambda: Ace(trustee="owner", access=1 << 9999), "no right"),
    "name": (lambda: NamedMutex(LONG), "over 2600.*limit is 260"),
    "app id": (lambda: single_instance("\\" + LONG), "limit is 260"),
}
if sys.platform != "win32":
    CASES["location"] = lambda: NamedMutex("m", location=LONG), "too long"


@pytest.mark.parametrize(("call", "cause"), CASES.values(), ids=CASES)
def test_huge_input_is_refused_briefly(call, cause):
    with pytest.raises((ValidationError, MutexError), match=cause) as caught:
        call()
    assert len(str(caught.value)) < 1000


def test_the_largest_descriptor_fits():
    largest = SecurityDescriptor(dacl=[ACE] * 64)
    assert sddl(largest.to_sddl()) == largest
    saved = largest.model_dump_json(indent=8).encode("utf-32")
    assert SecurityDescriptor.model_validate_json(saved) == largest
