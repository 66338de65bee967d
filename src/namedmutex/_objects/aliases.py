"""The private namespaces that are open in this process."""

from __future__ import annotations

import atexit
from collections.abc import Callable
from typing import TYPE_CHECKING

from .._backends.interface import Bounds

if TYPE_CHECKING:
    from .namespaces import PrivateNamespace

# Each has the function that closes it. Whoever pops that calls it, so threads need no lock.
opened: dict[PrivateNamespace, Callable[[], None]] = {}


def current() -> dict[str, Bounds]:
    return {each.alias: each._bounds for each in list(opened)} if opened else {}


@atexit.register
def _close_all() -> None:
    for each in list(opened):
        each.close()
