"""A `postgresql://` URL, and how long each end of a connection puts up with silence."""

from __future__ import annotations

import os
import re
from contextlib import suppress

import psycopg
from psycopg.conninfo import conninfo_to_dict

from .._values.results import printable

SILENCE_MS = 10_000
CONNECT_SECONDS = 5
_SERVER_FACTOR = 3  # a client that sends just before its limit starts counting anew


class Address:
    """Its `str` is safe to show. `parameters` may hold a password."""

    def __init__(self, url: str) -> None:
        self.parameters = _parse(url)
        self.key = tuple(sorted(self.parameters.items()))
        silence = self.parameters.get("tcp_user_timeout", str(SILENCE_MS))
        if not re.fullmatch("[0-9]{1,7}", silence) or not 2000 <= int(silence) <= 3_600_000:
            raise ValueError("tcp_user_timeout in location must be 2000 to 3600000 milliseconds.")
        self._silence_ms = int(silence)
        # An owner's heartbeat and the wait for its answer add up to the limit on silence. Before
        # that wait ends, the server and then the client try to end just the statement.
        seconds = self._silence_ms / 1000
        self.heartbeat_seconds = 0.2 * seconds
        self.statement_seconds = 0.4 * seconds
        self.cancel_seconds = 0.5 * seconds
        self.answer_seconds = 0.8 * seconds

    def client_options(self) -> dict[str, str]:
        """libpq's parameters."""
        step = max(1, self._silence_ms // 5000)
        options = {"fallback_application_name": f"namedmutex {os.getpid()}"}
        if "PGCONNECT_TIMEOUT" not in os.environ:
            options["connect_timeout"] = str(CONNECT_SECONDS)
        return {
            **options,
            **self.parameters,
            "client_encoding": "utf8",
            "keepalives": "1",
            "keepalives_idle": str(step),
            "keepalives_interval": str(step),
            "keepalives_count": str(self._silence_ms // 1000 // step - 1),
            "tcp_user_timeout": str(self._silence_ms),
        }

    def server_keepalives(self) -> dict[str, str]:
        """The settings by which the server notices a client that is cut off."""
        step = self._silence_ms // 2000
        return {
            "tcp_keepalives_idle": str(step),
            "tcp_keepalives_interval": str(step),
            "tcp_keepalives_count": str(self.server_silence_ms // 1000 // step - 1),
        }

    @property
    def server_silence_ms(self) -> int:
        return self._silence_ms * _SERVER_FACTOR

    def __str__(self) -> str:
        get = self.parameters.get
        where = get("host") or get("hostaddr") or get("service") or "its default address"
        port = f":{get('port')}" if get("port") else ""
        database = f"/{get('dbname')}" if get("dbname") else ""
        return printable(f"PostgreSQL at {where}{port}{database}")


def _parse(url: str) -> dict[str, str]:
    # libpq's complaints quote the URL, so they must not even be the context of ours.
    with suppress(psycopg.Error, UnicodeError):
        parameters = {key: str(value) for key, value in conninfo_to_dict(url).items()}
        if "\0" not in url and not _spills_password(url, parameters):
            return parameters
    raise ValueError(
        "location is not a valid postgresql:// URL. Check its port and the names of its "
        "parameters, and percent-encode any @ / ? & or % in the user name and password."
    )


def _spills_password(url: str, parameters: dict[str, str]) -> bool:
    """Whether a stray delimiter has put part of a password into a field that messages show."""
    rest = url.partition("://")[2]
    path = rest.partition("?")[0].partition("/")[2]
    login = rest.partition("/")[0].rpartition("@")[0]  # to libpq, even if a query began in it
    return (
        "@" in path
        or "?" in login
        or "@" in parameters.get("host", "")[1:]  # a leading one means an abstract socket
        or url.partition("?")[0].count("@") > 1
        or not re.fullmatch("[0-9,]*", parameters.get("port", ""))
    )
