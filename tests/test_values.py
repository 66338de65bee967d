"""The public names, and the plain values among them."""

import pickle

import pytest

import namedmutex
from namedmutex import Access, MutexError, Owner, WaitResult
from namedmutex._objects.parts import part_name
from namedmutex._values import names

ERRORS = {
    "MutexError": (OSError, 31),
    "MutexNotFoundError": (FileNotFoundError, 2),
    "AccessDeniedError": (PermissionError, 5),
    "InvalidHandleError": (OSError, 6),
    "InvalidNameError": (ValueError, 123),
    "AlreadyRunningError": (OSError, 183),
    "MutexTimeoutError": (TimeoutError, 258),
    "NotOwnerError": (RuntimeError, 288),
    "DeadlockError": (RuntimeError, 1131),
    "MutexLostError": (ConnectionError, 1236),
}
OTHERS = {
    "Access",
    "Ace",
    "Boundary",
    "CreateFlags",
    "HeldAll",
    "HeldAny",
    "HeldSlot",
    "KeyedMutex",
    "NamedRWLock",
    "NamedSemaphore",
    "Hold",
    "InstanceGuard",
    "MutexInfo",
    "NamedMutex",
    "Owner",
    "PrivateNamespace",
    "SecurityAttributes",
    "SecurityDescriptor",
    "SyncMutex",
    "WaitResult",
    "hold_all",
    "hold_any",
    "inherit",
    "list_mutexes",
    "single_instance",
}


def test_the_public_names():
    assert set(namedmutex.__all__) == {*ERRORS, *OTHERS}
    names = {name for name in dir(namedmutex) if name[0] != "_"}
    assert names - {"filelock"} == set(namedmutex.__all__)  # that module, once it is imported


@pytest.mark.parametrize("name", ERRORS)
def test_an_error_has_its_base_and_code_and_pickles(name):
    base, code = ERRORS[name]
    error = pickle.loads(pickle.dumps(getattr(namedmutex, name)("the cause")))
    assert isinstance(error, MutexError) and isinstance(error, base)
    assert (type(error).__name__, error.code, str(error)) == (name, code, "the cause")


def test_a_pickled_error_keeps_its_own_code():
    assert pickle.loads(pickle.dumps(namedmutex.InvalidNameError("long", 206))).code == 206


def test_a_result_is_true_exactly_when_the_caller_owns():
    assert [(r.value, bool(r), r.abandoned) for r in WaitResult] == [
        (0, True, False),
        (0x80, True, True),
        (0x102, False, False),
    ]


def test_the_rights_have_win32s_values():
    assert {name: right.value for name, right in Access.__members__.items()} == {
        "MODIFY_STATE": 0x1,
        "DELETE": 0x10000,
        "READ_CONTROL": 0x20000,
        "WRITE_DAC": 0x40000,
        "WRITE_OWNER": 0x80000,
        "SYNCHRONIZE": 0x100000,
        "ALL": 0x1F0001,
        "MAXIMUM_ALLOWED": 0x2000000,
        "GENERIC_ALL": 0x10000000,
        "GENERIC_EXECUTE": 0x20000000,
        "GENERIC_WRITE": 0x40000000,
        "GENERIC_READ": 0x80000000,
    }


def test_an_owner_reads_well_and_its_process_name_stays_text():
    assert str(Owner(7, 8, 1.25, "\x1b[2J", "www")) == "process 7 (\\x1b[2J, www) for 1.2 s"
    assert str(Owner()) == "another process"


@pytest.mark.parametrize("whole", ["gpus", "Global\\a/1"])
@pytest.mark.parametrize(
    ("kind", "part", "what"),
    [
        ("semaphore", "12", "slot 12 of the semaphore"),
        ("semaphore", "claim-4", "the semaphore"),
        ("rwlock", "seat1", "the read-write lock"),
    ],
)
def test_messages_call_a_part_by_the_name_of_its_lock(whole, kind, part, what):
    assert names.label(part_name(kind, names.parse(whole), part)) == f"{what} '{whole}'"
