"""Our descriptors and our SDDL, as advapi32 and the kernel read them."""

import asyncio
import ctypes
import getpass
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from namedmutex import (
    Access,
    AccessDeniedError,
    NamedMutex,
    SecurityDescriptor,
    WaitResult,
    inherit,
)
from namedmutex._backends.windows import api, companions, security
from namedmutex._security import sddl
from namedmutex._values.access import ALL, Descriptor, Entry

from ..support import raises
from ..support.backends.windows import IS_WINE

_CONVERT = api.BOOL, api.POINTER, api.DWORD, api.POINTER, api.POINTER
_from_text = api.declare(
    api.advapi32, "ConvertStringSecurityDescriptorToSecurityDescriptorW", *_CONVERT
)
_to_text = api.declare(
    api.advapi32,
    "ConvertSecurityDescriptorToStringSecurityDescriptorW",
    *_CONVERT[:3],
    api.DWORD,
    *_CONVERT[3:],
)
_free = api.declare(api.kernel32, "LocalFree", api.POINTER, api.POINTER)

# Aliases that Wine 8 does not know.
WINE_LACKS = {"OW", "WR", "MU", "LU", "IS"} if IS_WINE else set()
ALIASES = sorted(set(sddl.ALIASES) - WINE_LACKS)
KEYWORDS = {"everyone": "S-1-1-0", "owner": "S-1-3-4"}


def advapi32_reads(text):
    address, size = ctypes.c_void_p(), api.DWORD()
    assert _from_text(ctypes.c_wchar_p(text), 1, ctypes.byref(address), ctypes.byref(size)), text
    data = ctypes.string_at(address, size.value)
    _free(address)
    return security.unpack(data, text)


def advapi32_writes(data):
    address = ctypes.c_void_p()
    assert _to_text(data, 1, security.OWNER_PART | security.DACL_PART, ctypes.byref(address), None)
    text = ctypes.wstring_at(address)
    _free(address)
    return text


def with_sids(descriptor):
    owner, dacl = descriptor
    dacl = dacl and tuple(e._replace(trustee=KEYWORDS.get(e.trustee, e.trustee)) for e in dacl)
    return Descriptor(KEYWORDS.get(owner, owner), dacl)


numbers = st.integers(0, 2**31 - 1)
sids = st.lists(numbers, min_size=1, max_size=8).map(lambda n: "-".join(map(str, ["S-1-5", *n])))
accounts = sids | st.sampled_from(ALIASES)
letters = st.sampled_from(["GA", "GR", "GW", "GX", "CC", "SD", "RC", "WD", "WO"])
rights = st.lists(letters, min_size=1, max_size=4).map("".join) | numbers.map(
    lambda number: hex(number & ALL or 1)  # Wine refuses an entry without rights
)
aces = st.builds("({};;{};;;{})".format, st.sampled_from("AD"), rights, accounts)
texts = st.builds(
    "{}D:{}".format,
    st.just("") | (sids | st.sampled_from(["SY", "BA"])).map("O:{}".format),
    st.lists(aces, min_size=1, max_size=5).map("".join),
)


@given(texts)
def test_our_parser_reads_what_advapi32_reads(text):
    assert with_sids(sddl.parse(text)) == advapi32_reads(text)


@pytest.mark.parametrize("alias", ALIASES)
def test_each_alias_is_advapi32s(alias):
    assert advapi32_reads(f"D:(A;;GA;;;{alias})").dacl[0].trustee == sddl.ALIASES[alias]


@given(texts)
def test_each_reads_what_the_other_writes(text):
    ours = with_sids(sddl.parse(text))
    assert advapi32_reads(sddl.render(ours)) == ours
    assert with_sids(sddl.parse(advapi32_writes(security.pack(ours)))) == ours


def test_the_default_admits_this_user_and_system(m):
    me = security.resolve_trustee(f"user:{getpass.getuser()}")
    assert m.get_security() == SecurityDescriptor.from_sddl(f"O:{me}D:(A;;GA;;;{me})(A;;GA;;;SY)")


def test_names_become_sids():
    assert security.resolve_trustee("group:Administrators") == "S-1-5-32-544"
    assert security.resolve_trustee("user:SYSTEM") == "S-1-5-18"
    for unknown in ("user:no such", "group:no such", "user:Administrators", "user:1000", "S-1-x"):
        with pytest.raises(ValueError, match=unknown.rpartition(":")[2]):
            security.resolve_trustee(unknown)


def test_the_companions_admit_those_who_may_wait(make, name):
    def admitted():
        flag = api.OpenEventW(Access.READ_CONTROL, False, f"{companions.stem_of(name)}.abandoned")
        return [entry[:2] for entry in security.read(flag, "").dacl]

    def descriptor(text):
        return SecurityDescriptor.from_sddl(f"D:{text}(A;;RC;;;BG)")

    m = make(security=descriptor("(D;;GA;;;AN)(A;;0x100000;;;WD)"))
    assert admitted() == [(False, "S-1-5-7"), (True, "S-1-1-0")]
    m.set_security(descriptor("(A;;GX;;;AU)"))
    assert admitted() == [(True, "S-1-5-11")]


@pytest.fixture
def foreign(make):
    """Makes a mutex whose owner is not this user, who then has only what the entries grant."""
    if not IS_WINE:
        pytest.skip("Windows lets no ordinary user give an object away")
    return lambda dacl: make(security=SecurityDescriptor.from_sddl(f"O:SYD:{dacl}"))


def test_synchronize_is_enough_to_wait_and_for_nothing_else(foreign, make, peer):
    m = foreign("(A;;0x100000;;;WD)")
    assert peer()("m.access, probe(m)") == (Access.SYNCHRONIZE, WaitResult.ACQUIRED)
    with raises(AccessDeniedError, 5, "only SYNCHRONIZE"):
        make(how=NamedMutex.create)
    with raises(AccessDeniedError, 5):
        make(how=NamedMutex.open).duplicate(access=Access.ALL)
    copy = pickle.loads(pickle.dumps(m))
    assert copy.access == Access.SYNCHRONIZE
    copy.close()


@pytest.mark.parametrize("granted", [Access.SYNCHRONIZE, Access.SYNCHRONIZE | Access.DELETE, ALL])
def test_the_widest_duplicate_has_what_the_descriptor_grants(foreign, granted):
    m = foreign(f"(A;;{int(granted):#x};;;WD)")
    narrow = m.duplicate(access=Access.SYNCHRONIZE)
    for source in (m, narrow):
        widest = source.duplicate(access=Access.MAXIMUM_ALLOWED)
        assert widest.access == granted
        widest.close()
    narrow.close()


def test_the_widest_duplicate_is_refused_if_the_descriptor_grants_nothing(foreign):
    m = foreign("(D;;GA;;;WD)")
    with raises(AccessDeniedError, 5, "no access"):
        m.duplicate(access=Access.MAXIMUM_ALLOWED)


def test_a_deny_entry_keeps_out(foreign, make):
    foreign("(D;;GA;;;WD)(A;;GA;;;WD)")
    for how in (NamedMutex, NamedMutex.open, NamedMutex.create):
        with raises(AccessDeniedError, 5, "no access"):
            make(how=how)


def test_an_owner_that_could_not_reopen_still_abandons(foreign, peer):
    async def main():
        await m.acquire()
        m.close()

    m = foreign("(A;;0x100000;;;WD)")
    m.inheritable = True
    child = peer("m = NamedMutex.inherited('m')", **inherit({"m": m}))
    asyncio.run(main())
    assert child("probe(m)") is WaitResult.ABANDONED


def test_an_entry_that_we_cannot_express_is_refused_by_name():
    data = bytearray(security.pack(Descriptor(None, (Entry(True, "S-1-1-0", ALL),))))
    data[28] = 9  # ACCESS_ALLOWED_CALLBACK_ACE_TYPE
    with raises(OSError, 50, "type 9"):
        security.unpack(bytes(data), "it")
