"""Private namespaces and `single_instance`, with another user who got there first."""

import os
import pickle

import pytest

from namedmutex import (
    AccessDeniedError,
    AlreadyRunningError,
    Boundary,
    MutexError,
    MutexNotFoundError,
    PrivateNamespace,
    single_instance,
)
from namedmutex._backends.posix.files import namespaces

from ...posix.helpers import as_root, on_one_path, path_of, with_acls
from ...support import raises
from .helpers import CRON, JOBS, PATH, SERVICE, STRANGER, can_open

pytestmark = on_one_path


def call(verb, trustee, options=""):
    return f"space = PrivateNamespace.{verb}('app', Boundary(name, [{trustee!r}]), {options})"


@as_root
def test_other_users_cannot_block_an_instance_by_taking_names(user, directory):
    first = user(SERVICE, models=False)
    first("guard = single_instance(name)")
    first.kill()
    seen = [str(path.relative_to(directory)) for path in sorted(directory.rglob("*"))]
    os.rename(directory / seen[0], directory / "as after a reboot")
    stranger = user(STRANGER, models=False)
    stranger(f"""
        os.umask(0); os.chdir('{directory}')
        for path in {[*seen, f"namedmutex-user-{SERVICE}", f"namedmutex-candidate-{SERVICE}-0"]}:
            os.mkdir(path)
        os.symlink('as after a reboot', 'namedmutex-instances-{SERVICE}-0')
        guard = single_instance(name)
    """)
    assert user(SERVICE, models=False)("bool(single_instance(name))")
    with raises(AlreadyRunningError, 183):
        user(SERVICE, models=False)("single_instance(name)")


def test_racing_first_starts_agree_on_one_directory(peer, directory):
    racers = [peer("pass", umask=0o777) for _ in range(4)]
    for round in range(25):
        (base := directory / str(round)).mkdir()
        for racer in racers:
            racer.begin(f"""
                os.environ['NAMEDMUTEX_DIR'] = '{base}'
                try: guard = single_instance(name)
                except AlreadyRunningError: guard = None
                guard is not None
            """)
        assert sum(racer.result() for racer in racers) == 1
        assert len(list(base.glob("namedmutex-instances-*"))) == 1


def test_a_first_start_that_was_slow_itself_blames_nobody(backend, name, monkeypatch):
    monkeypatch.setattr("namedmutex._backends.posix.files.instances._PATIENCE", 0)
    with single_instance(name), raises(AlreadyRunningError, 183):
        single_instance(name)


def test_a_forked_child_neither_frees_the_instance_nor_keeps_the_namespace(name, peer):
    parent = peer("from namedmutex import *; guard = single_instance(name)")
    parent(call("create", "everyone"))
    parent("""
        ready, stay = os.pipe(), os.pipe()
        if not os.fork():
            guard.release(); os.close(stay[1]); os.write(ready[1], b"."); os.read(stay[0], 1)
            os._exit(0)
        os.read(ready[0], 1)
        space.close()
    """)
    with raises(AlreadyRunningError, 183):
        peer("single_instance(name)")
    with raises(MutexNotFoundError, 2):
        PrivateNamespace.open("app", Boundary(name, ["everyone"]))


@as_root
@pytest.mark.parametrize("trustee", [f"user:{SERVICE}", f"group:{JOBS}"])
def test_an_outsider_can_neither_create_a_namespace_nor_pass_for_its_creator(
    user, directory, trustee
):
    service, stranger = user(SERVICE, JOBS), user(STRANGER)
    with raises(AccessDeniedError, 5, f"inside its boundary.*{trustee}"):
        stranger(call("create", trustee))
    service(call("create", trustee))
    (genuine,) = directory.iterdir()
    service("space.close()")
    stranger(call("create", "everyone", "security=dacl(allow('everyone'))"))
    (own,) = directory.iterdir()
    stranger(f"open('{own}/group-{JOBS}', 'w').close(); os.rename('{own}', '{genuine}')")
    for mode in (0o700, 0o755):
        genuine.chmod(mode)
        with raises(MutexNotFoundError, 2):
            service(call("open", trustee))
    service(call("create", trustee))
    assert str(genuine) not in service(f"m = NamedMutex('app\\\\x'); {PATH}")


@as_root
@with_acls
def test_the_descriptor_says_who_may_open_a_namespace(user):
    service, cron, stranger = user(SERVICE), user(CRON), user(STRANGER)
    boundary = f"user:{SERVICE}"
    service(call("create", boundary, f"security=dacl(allow('user:{CRON}'))"))
    cron(call("open", boundary))
    cron("m = NamedMutex('app\\\\x', initial_owner=True, security=dacl(allow('everyone')))")
    assert service("m = NamedMutex('app\\\\x'); m.locked()")
    assert not can_open(stranger, cron(PATH))
    with raises(AccessDeniedError, 5, f"user {STRANGER}"):
        stranger(call("open", boundary))
    with raises(AccessDeniedError, 5):
        stranger(f"pickle.loads({cron('pickle.dumps(m)')!r})")


@as_root
def test_a_member_of_the_boundary_may_not_open_by_default_but_succeeds_a_dead_creator(user):
    service, cron, boundary = user(SERVICE, JOBS), user(CRON, JOBS), f"group:{JOBS}"
    service(call("create", boundary))
    with raises(AccessDeniedError, 5):
        cron(call("open", boundary))
    with raises(MutexError, 183):
        cron(call("create", boundary))
    service.kill()
    cron(call("create", boundary))


def test_a_pickle_stays_with_its_namespace_while_that_has_handles(make, name):
    boundary = Boundary(name, ["everyone"])
    with PrivateNamespace.create("app", boundary):
        old = make("app\\x", initial_owner=True)
    stored = pickle.dumps(old)
    with PrivateNamespace.create("app", boundary):
        new, copy = make("app\\x"), pickle.loads(stored)
        assert copy.owned() and not new.locked()
        copy.close()
        old.close()
        assert path_of(pickle.loads(stored)) == path_of(new)
        new.close()
    with raises(MutexNotFoundError, 2):
        pickle.loads(stored)


def test_an_alias_cannot_stand_for_a_namespace_and_its_successor(backend, name):
    boundary = Boundary(name, ["everyone"])
    creator = PrivateNamespace.create("app", boundary)
    with PrivateNamespace.open("app", boundary):
        creator.close()
        with raises(MutexError, 52, "earlier"):
            PrivateNamespace.create("app", boundary)


@pytest.mark.parametrize("end", ["space.close(); m.close()", "m.close(); space.close()", "exit"])
def test_a_namespace_leaves_nothing(peer, directory, end):
    other = peer("from namedmutex import *", umask=0o777)
    other(call("create", f"group:{os.getegid()}") + "; m = NamedMutex('app\\\\x')")
    other.finish() if end == "exit" else other(end)
    assert list(directory.iterdir()) == []


def test_what_a_killed_creator_leaves_is_reclaimed(peer, directory, name):
    for alias in ("app", "other"):
        other = peer("from namedmutex import *")
        other(
            call("create", "everyone").replace("app", alias) + f"; m = NamedMutex('{alias}\\\\x')"
        )
        assert len(namespaces.clean(str(directory))) == (alias == "other")
        other.kill()
    with raises(MutexNotFoundError, 2):
        PrivateNamespace.open("other", Boundary(name, ["everyone"]))
    assert list(directory.iterdir()) == []
