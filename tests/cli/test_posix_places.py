"""`--location` and `--allow`, with real directories and users."""

import json
import os

import pytest

from namedmutex import Access, AccessDeniedError, NamedMutex, WaitResult

from ..posix.helpers import NOBODY, as_root, become, files_in, on_posix
from .launching import PYTHON_ADVICE, STAY, python

pytestmark = on_posix


def test_a_location_is_a_world_of_its_own(cli, name, tmp_path):
    there = NamedMutex(name, location=tmp_path)
    with there:
        assert cli("run", "-n", "--location", tmp_path, name, "true").returncode == 1
        assert cli("run", "-n", name, "true").returncode == 0
        assert json.loads(cli("list", "--json").stdout) == []
        assert cli("show", name, "--location", ".").returncode == 0
    there.close()


@pytest.mark.parametrize("words", [["run", "x", "true"], ["list"], ["show", "x"], ["clean"]])
def test_a_missing_directory_is_named(cli, words):
    done = cli(words[0], "--location", "no\x1bwhere", *words[1:])
    assert (done.returncode, done.stdout) == (66, "")
    assert r"no\x1bwhere" in done.stderr


def test_a_run_leaves_no_file(cli, name, directory):
    for command in ("true", "no-such-program"):
        cli("run", name, command)
        assert files_in(directory) == []


def test_clean_prints_what_it_removed(cli, peer, directory):
    peer().kill()
    (left,) = files_in(directory)
    assert cli("clean").stdout == f"Removed {left}\n"
    assert files_in(directory) == []


def test_a_reader_that_left_causes_no_traceback(cli):
    theirs, ours = os.pipe()
    os.close(theirs)
    done = cli("list", stdout=ours)
    os.close(ours)
    assert (done.returncode, done.stderr) == (141, "")


@as_root
@pytest.mark.parametrize("trustee", [f"user:{NOBODY}", f"group:{NOBODY}", "Everyone"])
def test_a_trustee_may_wait_and_look_but_not_change_the_rules(cli, peer, name, trustee):
    words = ["--allow", "user:4242", "--allow", trustee, f"Global\\{name}"]
    wrapper = cli.start("run", *words, *python(STAY))
    cli.announced(wrapper)
    other = peer(f"import namedmutex._security.models\n{become(NOBODY)}")
    access = other(r"m = NamedMutex('Global\\' + name); m.access")
    assert access == Access.SYNCHRONIZE | Access.MODIFY_STATE | Access.READ_CONTROL
    assert other("[info.owner.pid for info in list_mutexes()]") == [wrapper.pid]
    assert "allow user:4242 " in cli("show", words[-1]).stdout
    assert cli.finish(wrapper).returncode == 0
    assert other("probe(m)") is WaitResult.ACQUIRED


@as_root
def test_whoever_is_not_named_stays_out(cli, peer, name):
    cli.announced(cli.start("run", "--allow", "user:4242", f"Global\\{name}", *python(STAY)))
    other = peer(become(NOBODY))
    assert other("list_mutexes()") == []
    with pytest.raises(AccessDeniedError):
        other(r"NamedMutex('Global\\' + name)")


def test_allowing_others_on_a_name_of_this_user_gets_a_warning(cli, name):
    done = cli("run", "--allow", "everyone", name, "true")
    assert done.returncode == 0
    assert "Global\\" in done.stderr


def test_an_unknown_trustee_is_named(cli, name):
    done = cli("run", "--allow", "user:no-such-user", f"Global\\{name}", "echo", "ran")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (64, "", 2)
    assert "no-such-user" in done.stderr


def test_a_descriptor_limits_what_is_shown(cli, make, name):
    def security(*dacl):
        return {"descriptor": {"dacl": list(dacl)}}

    make(f"Global\\{name}", security=security({"trustee": "everyone", "access": "synchronize"}))
    assert "allow everyone SYNCHRONIZE\n" in cli("show", f"Global\\{name}").stdout
    make(security=security())
    assert "an empty DACL" in cli("show", name).stdout
    done = cli("run", name, "echo", "ran")
    assert (done.returncode, done.stdout) == (66, "")


@as_root
@pytest.mark.parametrize("granted", [None, "read_control"])
def test_a_refusal_names_the_option_that_would_allow_it(cli, make, name, granted):
    dacl = [{"trustee": "owner", "access": "all"}]
    dacl += [{"trustee": "everyone", "access": granted}] if granted else []
    make(f"Global\\{name}", security={"descriptor": {"dacl": dacl}})
    code = f"import os\nfrom namedmutex._cli import start\n{become(NOBODY)}\nstart()"
    done = cli.finish(cli.spawn([*python(code), "run", f"Global\\{name}", "true"]))
    assert done.returncode == 66
    assert "Its creator can allow it with --allow." in done.stderr
    assert not PYTHON_ADVICE.search(done.stderr)


@pytest.mark.parametrize("path", ["/var/lock/job", "./job", "../job"])
def test_a_name_that_looks_like_a_path_gets_a_warning(cli, make, path):
    with make(path):
        warned, silent = (cli("run", "-n", name, "true") for name in (path, f"Local\\{path}"))
    assert (warned.returncode, silent.returncode, silent.stderr) == (1, 1, "")
    assert "warning" in warned.stderr
    assert "--file" in warned.stderr
