"""The library's errors, reworded for someone who writes a command line and not Python."""

from __future__ import annotations

import re

_FOR_THE_SHELL = {
    r"allow it with security=\.": "allow it with --allow.",
    r"Pass the same security= in every program": "Give every job the same --allow",
    r" Use NamedMutex\(name\) or .*| Ask for it with access=\.": (
        " Its creator can allow it with --allow."
    ),
    r" For an unnamed mutex, pass None\.": "",
    r", and the alias of an open PrivateNamespace\.": ". To lock a path, use run --file.",
    r"^location is empty\. .*": "--location is empty. For the default, leave it out.",
    r", as in a Path\. Pass a URL as a str\.": ". It must start with postgresql://.",
    r"^location[ =]": "--location ",
    r"close it in every process first": "let every job that uses it end first",
    r"Leave location out": "Leave --location out",
}


def reworded(error: Exception) -> str:
    message = str(error)
    for python, shell in _FOR_THE_SHELL.items():
        message = re.sub(python, shell, message)
    return message
