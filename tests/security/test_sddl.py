import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from namedmutex import Ace, SecurityDescriptor
from namedmutex._security import sddl
from namedmutex._values.access import ALL, Descriptor, Entry

numbers = st.integers(0, 2**32 - 1)
accounts = st.one_of(
    st.sampled_from([sid for alias, sid in sddl.ALIASES.items() if alias not in ("WD", "OW")]),
    st.lists(numbers, min_size=1, max_size=15).map(lambda n: "-".join(map(str, ["S-1-5", *n]))),
    st.builds("{}:{}".format, st.sampled_from(["user", "group"]), numbers),
)
trustees = st.sampled_from(["everyone", "owner"]) | accounts
entries = st.builds(Entry, st.booleans(), trustees, numbers.map(lambda number: number & ALL))
descriptors = st.builds(
    Descriptor, st.none() | accounts, st.none() | st.lists(entries, max_size=6).map(tuple)
)


@given(descriptors)
def test_what_is_written_is_read_back(descriptor):
    text = sddl.render(descriptor)
    assert sddl.parse(text) == descriptor
    assert sddl.parse(f" {text.lower().replace(')(', ') (')}\r\n") == descriptor


@given(descriptors, st.data())
def test_damaged_text_is_refused_or_loses_no_entry(descriptor, data):
    text = sddl.render(descriptor)
    start = data.draw(st.integers(0, len(text)))
    end = start + data.draw(st.integers(0, 3))
    text = text[:start] + data.draw(st.text("OGDSAP:;()-01x é", max_size=3)) + text[end:]
    with contextlib.suppress(ValueError):
        read = sddl.parse(text)
        assert len(read.dacl or ()) == text.count("(") == text.count(")")
        assert (read.dacl is None) == ("NO_ACCESS_CONTROL" in text)
        assert sddl.parse(sddl.render(read)) == read


def test_owner_entries_aliases_and_letters():
    read = SecurityDescriptor.from_sddl("O:BAD:(D;;WDWO;;;AU)(A;;GA;;;SY)(A;;0x100000;;;WD)")
    assert read == SecurityDescriptor(
        owner="S-1-5-32-544",
        dacl=[
            Ace(kind="deny", trustee="S-1-5-11", access="write_dac|write_owner"),
            Ace(trustee="S-1-5-18", access="all"),
            Ace(trustee="everyone", access="synchronize"),
        ],
    )
    assert read.to_sddl() == "O:BAD:(D;;0xc0000;;;AU)(A;;0x1f0001;;;SY)(A;;0x100000;;;WD)"


@pytest.mark.parametrize(
    ("letters", "mask"),
    [("GR", 0x20001), ("GW", 0x20000), ("GX", 0x120000), ("CCSDRC", 0x30001), ("", 0)],
)
def test_letters_have_a_mutexs_meaning(letters, mask):
    assert sddl.parse(f"D:(A;;{letters};;;OW)").dacl == (Entry(True, "owner", mask),)


def test_an_empty_dacl_is_not_a_null_one():
    for text, dacl in [("D:", ()), ("D:NO_ACCESS_CONTROL", None)]:
        assert SecurityDescriptor.from_sddl(text).dacl == dacl
        assert SecurityDescriptor(dacl=dacl).to_sddl() == text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "DACL (D:) is missing"),
        ("O:SY", "DACL (D:) is missing"),
        ("(A;;GA;;;WD)", "starts with"),
        ("G:SYD:", "primary group"),
        ("D:S:(ML;;NW;;;LW)", "SACL"),
        ("D:D:", "twice"),
        ("D:PAI(A;;GA;;;SY)", "flags 'PAI'"),
        ("D:NO_ACCESS_CONTROL(A;;GA;;;SY)", "'NO_ACCESS_CONTROL'"),
        ("D:(OA;;GA;;;SY)", "type 'OA'"),
        ("D:(XA;;GA;;;WD;(Member_of {SID(BA)}))", "Conditions"),
        ("D:(A;OICI;GA;;;SY)", "flags 'OICI'"),
        ("D:(A;;FA;;;SY)", "'FA' is no right"),
        ("D:(A;;0x1f01ff;;;SY)", "0x1f01ff"),
        ("D:(A;;0x2000000;;;SY)", "MAXIMUM_ALLOWED"),
        ("D:(A;;100000;;;SY)", "'100000'"),
        ("D:(A;;GA;AB721A53-1E2F;;SY)", "GUID 'AB721A53-1E2F'"),
        ("D:(A;;GA;;;DA)", "'DA' is no alias"),
        ("D:(A;;GA;;SY)", "5 fields"),
        ("D:(A;;GA;;;SY", "'(A;;GA;;;SY'"),
        ("D:(A;;GA;;;\u017fY)", "\\u017f"),
        ("O:WDD:", "owner must be"),
        ("D:" + "(A;;GA;;;WD)" * 65, "at most 64"),
    ],
)
def test_what_is_unsupported_is_refused_by_name(text, cause):
    with pytest.raises(ValidationError) as caught:
        SecurityDescriptor.from_sddl(text)
    assert cause in caught.value.errors()[0]["msg"]
