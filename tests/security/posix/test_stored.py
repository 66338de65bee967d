"""What other releases wrote, and will read. Add samples here, and never change one."""

import json
import os
import pickle
import pickletools
import struct
import subprocess
import sys
from pathlib import Path

import pytest

from namedmutex import Access, Boundary, MutexError, PrivateNamespace, inherit, single_instance

from ...posix.helpers import on_posix, path_of
from ...support import raises, work
from ..helpers import allow, dacl, deny

pytestmark = on_posix

# Protocol 0, with a space for each line break. The directory and the user id are filled in.
FIRST_PICKLE = (
    "cnamedmutex._sharing restore (cnamedmutex NamedMutex (dVversion I1 sVname VGlobal\\u005ccache "
    "sVaccess I1179648 sVlocation V{location} sVuser I{user} sVdescriptor (Vuser:61001 "
    "((I00 Vgroup:62001 I1 t(I01 Veveryone I2031617 ttt"
    "sVowned_by Vprocess sctests.support.work note_repair tR."
)
PICKLE = FIRST_PICKLE.replace("sVowned_by", "sVbounds NsVowned_by")
IN_NAMESPACE = (
    "cnamedmutex._sharing restore (cnamedmutex NamedMutex (dVversion I1 sVname Vapp\\u005ccache "
    "sVaccess I2031617 sVlocation V{location} sVuser I{user} sVdescriptor (Vuser:61001 Nt"
    "sVbounds (Vapp Vsuite (Veveryone ttsVowned_by Vcaller sNtR."
)
DESCRIPTOR = dacl(deny("group:62001", 1), allow("everyone"), owner="user:61001")
ACCESS = Access.SYNCHRONIZE | Access.READ_CONTROL


def stored(sample, location):
    return sample.replace(" ", "\n").format(location=location, user=os.geteuid()).encode()


def written(mutex):
    return pickletools.optimize(pickle.dumps(mutex, 0))


@pytest.fixture
def m(make):
    options = {"access": ACCESS, "owned_by": "process", "on_abandoned": work.note_repair}
    return make("Global\\cache", security=DESCRIPTOR, **options)


@pytest.mark.parametrize("sample", [FIRST_PICKLE, PICKLE], ids=["first", "present"])
def test_a_stored_pickle_loads(backend, directory, sample):
    m = pickle.loads(stored(sample, directory))
    assert (m.name, m.access, m.get_security()) == ("Global\\cache", ACCESS, DESCRIPTOR)
    assert m._handle.options == ("process", work.note_repair, False, False)
    assert Path(path_of(m)).parent == directory
    m.close()


def test_the_pickle_that_is_written(m, directory):
    assert written(m) == stored(PICKLE, directory)


def test_a_stored_view_loads(m, directory):
    inner = stored(PICKLE, directory).removesuffix(b".")
    for view, timeout in [(m.sync, b"N"), (m.hold(1.5), b"F1.5\n")]:
        sample = b"cnamedmutex\n%s\n(%s%stR." % (type(view).__name__.encode(), inner, timeout)
        assert written(view) == sample
        with pickle.loads(sample):
            assert m.locked()


def test_a_pickle_of_a_later_format_is_refused_with_both_versions(backend, directory):
    with raises(MutexError, 1306, "format 2.*format 1"):
        pickle.loads(stored(PICKLE.replace("Vversion I1", "Vversion I2"), directory))


def test_a_namespace_its_files_and_its_pickle(make, directory):
    with PrivateNamespace.create("app", Boundary("suite", ["everyone"])):
        m = make("app\\cache", security={"descriptor": {"owner": "user:61001", "dacl": None}})
        top, objects, file = Path(path_of(m)).relative_to(directory).parts
        assert top[:-32] == "namedmutex-space-426b1774fd6bfc281fece5585464d704d805522a-"
        assert (objects, file) == ("objects", "namedmutex-b0b7724d3cda9ed0443e774924141c6444147148")
        page = (directory / top / "descriptor").read_bytes()
        assert struct.unpack_from("=8sII", page) == (b"NAMEDMTX", 1, 256)
        sample = stored(IN_NAMESPACE, directory / top / objects)
        assert written(m) == sample
        assert path_of(pickle.loads(sample)) == path_of(m)


def test_the_variable_for_an_inheriting_child(m, directory):
    m.inheritable = True
    options = inherit({"m": m}, env={}, capture_output=True)
    sample = {
        "version": 1,
        "name": "Global\\cache",
        "access": 0x120000,
        "location": str(directory),
        "user": os.geteuid(),
        "descriptor": ["user:61001", [[False, "group:62001", 1], [True, "everyone", 0x1F0001]]],
        "owned_by": "process",
        "number": options["pass_fds"][0],
        "proof": Path(path_of(m)).read_bytes()[16:32].hex(),
    }
    assert json.loads(options["env"]["NAMEDMUTEX_INHERITED"]) == {"m": {**sample, "bounds": None}}
    options["env"] = {**os.environ, "NAMEDMUTEX_INHERITED": json.dumps({"m": sample})}
    code = "import namedmutex; print(namedmutex.NamedMutex.inherited('m').access)"
    assert subprocess.run([sys.executable, "-c", code], **options).stdout == b"1179648\n"


def test_the_second_descriptor_in_the_page(make):
    m = make()
    m.set_security(DESCRIPTOR)
    page = Path(path_of(m)).read_bytes()
    assert struct.unpack_from("=QQ", page, 104) == (1, 0)
    entries = (62001, 0x03000001, 0, 0x801F0001)
    assert struct.unpack_from("=IHh4I", page, 1332) == (61001, 2, 2, *entries)


def test_an_instance_uses_the_directory_that_another_release_made(backend, directory):
    (home := directory / f"namedmutex-instances-{os.geteuid()}-{'0' * 32}").mkdir(0o700)
    with single_instance("cache"):
        file = "namedmutex-bba897f3668f72711f5b52aae221d985010990c9"
        assert (home / f"namedmutex-user-{os.geteuid()}" / file).exists()
