import ctypes
import sys

import pytest

from . import Backend

IDS = ["windows"] if sys.platform == "win32" else []
IS_WINE = sys.platform == "win32" and hasattr(ctypes.WinDLL("ntdll"), "wine_get_version")

WINE_LACKS = {
    "process names": "Wine lacks the query by which psutil finds a process's name",
    "test_ten_thousand_tasks_leak_no_descriptor": "Wine lacks a count of a process's handles",
    "namespaces": "Wine lacks CreatePrivateNamespaceW",
    "test_earlier_entries_win": "Wine lacks the order of entries under MAXIMUM_ALLOWED",
    # tests/windows/test_security.py checks the same with a mutex that is somebody else's.
    **dict.fromkeys(
        [
            "test_synchronize_is_enough_to_open_but_not_for_create",
            "test_a_duplicate_with_more_access_is_checked",
            "test_another_process_meets_the_new_descriptor",
            "test_a_pickle_gets_no_more_than_the_descriptor_grants",
        ],
        "Wine lacks the limit on an owner's rights: it grants all the standard ones",
    ),
}
WINDOWS_LACKS = dict.fromkeys(
    ["test_it_is_identified_by_alias_and_boundary", "test_exactly_one_of_racing_creators_wins"],
    "Windows knows a namespace by its boundary alone",
)


@pytest.fixture(scope="session")
def trio_under_wine():
    """trio asks for a socket's base handle in several ways, and Wine knows only the first."""
    from trio._core import _io_windows

    ask = _io_windows._get_underlying_socket
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_io_windows, "_get_underlying_socket", lambda sock, which=None: ask(sock))
        yield


@pytest.fixture
def windows_backend(request, tmp_path_factory, monkeypatch):
    monkeypatch.setenv("NAMEDMUTEX_DIR", str(tmp_path_factory.mktemp("remembered")))
    if IS_WINE and "run" in request.fixturenames:
        request.getfixturevalue("trio_under_wine")
    return Backend("windows", lacks=WINE_LACKS if IS_WINE else WINDOWS_LACKS)
