"""Changing a live object's descriptor.

The writer may be killed after any step. So the file's permissions first narrow to what both
descriptors admit, then one store switches the descriptor, and only then do they widen.
"""

from __future__ import annotations

import os

from ...._values.access import Descriptor
from ...._values.errors import AccessDeniedError, MutexError
from ...._values.names import Name
from ..files import lifetime
from ..page import layout, liveness
from ..page.lock import PageLock
from ..system import translate, user_label
from . import descriptors, permissions

_PATIENCE = 5.0


def revise(lock: PageLock, descriptor: Descriptor, name: Name | None) -> None:
    doing = f"the descriptor of {lock.label}"
    try:
        lifetime.patiently(
            lambda: _revise_alone(lock, descriptor, name), _PATIENCE, lambda: f"changing {doing}"
        )
    except MutexError:
        raise
    except OSError as error:
        raise translate(error, f"change {doing}") from error


def _revise_alone(lock: PageLock, descriptor: Descriptor, name: Name | None) -> None:
    """Writers exclude each other as owners do: by a token, which dies with its lease.

    A byte lock would not do. Forked and inheriting processes share our open file description,
    and on the BSDs it would collide with the handles' flocks.
    """
    lock.open_file()
    token = lock.attach()
    writer = lock.load(layout.DESCRIPTOR_WRITER)
    if writer not in (0, token) and liveness.is_alive(writer & layout.TOKEN, lock.file):
        raise lifetime.Busy(lock.load(layout.DESCRIPTOR_GENERATION))
    try:
        if not lock.swap_if(layout.DESCRIPTOR_WRITER, writer, token):
            raise lifetime.Busy(lock.load(layout.DESCRIPTOR_GENERATION))
        old = descriptors.current_descriptor(lock.file.fd, lock.label)
        new = descriptor._replace(owner=descriptor.owner or old.owner)
        if descriptors.is_hidden(name):
            _switch(lock, new)
            descriptors.warn_if_out_of_reach(new, name)
        else:
            _switch_with_permissions(lock, old, new)
    finally:
        lock.swap_if(layout.DESCRIPTOR_WRITER, token, 0)


def _switch(lock: PageLock, descriptor: Descriptor) -> None:
    generation = (lock.load(layout.DESCRIPTOR_GENERATION) + 1) % 2**64
    data = descriptors.encode(descriptor).ljust(layout.DESCRIPTOR_SIZE, b"\0")
    os.pwrite(lock.file.fd, data, descriptors.offset_of(generation))
    lock.store(layout.DESCRIPTOR_GENERATION, generation)


def _switch_with_permissions(lock: PageLock, old: Descriptor, new: Descriptor) -> None:
    fd = lock.file.fd
    before, after = permissions.implied_by(old), permissions.implied_by(new)
    file_owner = os.fstat(fd).st_uid
    if os.geteuid() not in (0, file_owner):
        present, beyond_reach = permissions.read(fd), (0, file_owner)
        if who := present.beyond(after, beyond_reach) or after.beyond(present, beyond_reach):
            raise AccessDeniedError(
                f"The new descriptor of {lock.label} changes whether {who} can open its file. "
                f"Only the file's owner, {user_label(file_owner)}, or root can do that."
            )
        _switch(lock, new)
        return
    changes_hands = os.geteuid() == 0 and new.owner != f"user:{file_owner}"
    if changes_hands:
        os.fchown(fd, 0, -1)  # no permission keeps out a file's owner
    both = before.shared_with(after)
    try:
        permissions.apply(fd, both)
        _switch(lock, new)
        try:
            permissions.apply(fd, after)
        except OSError:  # the file system can't express it
            permissions.apply(fd, both)
            _switch(lock, old)
            permissions.apply(fd, before)
            raise
    finally:
        if changes_hands:
            descriptors.hand_over(fd, descriptors.current_descriptor(fd, lock.label))
