"""Turns a `location` argument into a directory or a plain `postgresql://` URL.

A URL may hold a password, so no error here quotes more of a location than its scheme.
"""

import os
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from typing import Protocol

    class _PydanticUrl(Protocol):
        def unicode_string(self) -> str: ...

    class _PydanticSecret(Protocol):
        def get_secret_value(self) -> Any: ...

    class _SqlAlchemyUrl(Protocol):
        def render_as_string(self, hide_password: bool = ...) -> str: ...

    Location = str | os.PathLike[str] | _PydanticUrl | _PydanticSecret | _SqlAlchemyUrl | None
else:
    Location = str | os.PathLike[str] | None

_SCHEMES = ("postgresql", "postgres")
_PADDING = " \t\r\n\ufeff"  # that a settings file leaves around a value
# Parameters that other drivers read themselves, and that libpq would refuse.
_NOT_FOR_LIBPQ = (
    "async_fallback",
    "command_timeout",
    "prepare_threshold",
    "prepared_statement_cache_size",
    "statement_cache_size",
)


def parse_location(location: Location) -> str | None:
    """Check a location. A URL comes back in the form that libpq, and so every release, reads."""
    if location is None:
        return None
    text = _text_of(location)
    if not text:
        raise ValueError("location is empty. For the default, pass None.")
    if "://" in text:
        return _plain_url(text, from_sqlalchemy=hasattr(location, "render_as_string"))
    if "password=" in text.lower().replace(" ", ""):
        raise ValueError(
            "location looks like a libpq connection string. Write it as a postgresql:// URL."
        )
    if _is_damaged_url(text):
        raise ValueError(
            "location looks like a URL that lost a slash, as in a Path. Pass a URL as a str."
        )
    return text


def is_url(location: str | None) -> bool:
    """Whether a location that was parsed before is PostgreSQL's."""
    return location is not None and location.startswith(("postgresql://", "postgres://"))


def _text_of(location: Any) -> str:
    if hasattr(location, "get_secret_value"):
        location = location.get_secret_value()
    if isinstance(location, (str, os.PathLike)):
        return os.fsdecode(location)
    if hasattr(location, "render_as_string"):  # its str() has *** for the password
        return str(location.render_as_string(hide_password=False))
    if hasattr(location, "unicode_string"):
        return str(location)
    raise TypeError(
        f"location must be a str or a path, or a URL object, not {type(location).__name__}"
    )


def _is_damaged_url(text: str) -> bool:
    """Whether a path has a scheme for a part, or what looks like a scheme and a login."""
    parts = text.strip(_PADDING).lower().replace("\\", "/").split("/")
    for part, following in zip(parts, [*parts[1:], ""], strict=True):
        scheme, colon, rest = part.partition(":")
        if colon and scheme.partition("+")[0] in _SCHEMES and (not rest or "@" in rest):
            return True
        if colon and len(scheme) > 1 and not rest and ":" in following and "@" in following:
            return True
    return False


def _plain_url(text: str, from_sqlalchemy: bool) -> str:
    text = text.strip(_PADDING)
    if text[0] == text[-1] and text[0] in "'\"":  # `docker run --env-file` keeps the quotes
        text = text[1:-1]
    written, _, rest = text.partition("://")
    scheme, _, driver = written.lower().partition("+")
    if scheme not in _SCHEMES:
        is_safe = written.replace("+", "").isalnum()
        raise ValueError(
            f"location has the unknown scheme {written!r}"
            if is_safe
            else "location has something other than a scheme before its '://'."
        )
    rest = rest.replace(" ", "%20")
    base, mark, query = rest.partition("?")
    if driver or from_sqlalchemy:
        query = query.replace("+", "%20")
    query = "&".join(_for_libpq(query.split("&")))
    return f"{scheme}://{base}{mark if query else ''}{query}"


def _for_libpq(parameters: list[str]) -> list[str]:
    """Translate the parameters of asyncpg and SQLAlchemy."""
    kept, hosts, ports = [], [], []
    for parameter in parameters:
        name, _, value = parameter.partition("=")
        if name == "ssl":
            mode = {"true": "require", "false": "disable"}.get(value.lower(), value)
            kept.append(f"sslmode={mode}")
        elif name == "host":  # SQLAlchemy lists several servers as host=a:5432&host=b:5433
            host, _, port = value.replace("%3A", ":").partition(":")
            hosts.append(host if port.isdigit() else value)
            ports.append(port if port.isdigit() else "")
        elif name not in _NOT_FOR_LIBPQ:
            kept.append(parameter)
    if any(ports):
        kept.append("port=" + ",".join(ports))
    return [*kept, "host=" + ",".join(hosts)] if hosts else kept
