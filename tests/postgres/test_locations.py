"""URLs as settings hold them."""

import pickle
from pathlib import Path, PureWindowsPath

import pydantic
import pytest

from namedmutex import NamedMutex, list_mutexes
from namedmutex._objects.locations import parse_location

from ..support.tools import missing
from .helpers import everything_about

pytestmark = pytest.mark.backends("postgres")


def as_sqlalchemy_url(url):
    try:
        import sqlalchemy
    except ImportError:
        missing("SQLAlchemy")
    query = {"options": "-c work_mem=1MB"}
    return sqlalchemy.make_url(url).set(drivername="postgresql+asyncpg", query=query)


FORMS = {
    "driver": lambda url: url.replace("://", "+psycopg://"),
    "asyncpg": lambda url: (
        url.replace("://", "+asyncpg://") + "?ssl=disable&prepared_statement_cache_size=0"
    ),
    "upper case": lambda url: url.replace("postgresql", "POSTGRESQL"),
    "padded": lambda url: f" {url}\r\n",
    "quoted": lambda url: f'"{url}"',
    "PostgresDsn": pydantic.PostgresDsn,
    "AnyUrl": pydantic.AnyUrl,
    "SecretStr": pydantic.SecretStr,
    "Secret": lambda url: pydantic.Secret[pydantic.PostgresDsn](pydantic.PostgresDsn(url)),
    "SQLAlchemy": as_sqlalchemy_url,
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reaches_the_same_mutex(m, make, name, cluster, form):
    cluster.sql("DROP ROLE IF EXISTS guarded; CREATE ROLE guarded SUPERUSER LOGIN PASSWORD 'a b@+'")
    location = FORMS[form](cluster.url_of(user="guarded:a%20b%40+"))
    with (same := make(location=location)):
        assert m.locked()
        assert name in [info.name for info in list_mutexes(location)]
    assert b"postgresql://guarded" in pickle.dumps(same), "which every release reads"


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("postgres://u@h/db?sslmode=require", "postgres://u@h/db?sslmode=require"),
        ("postgresql:///db?password=a+b&host=/run", "postgresql:///db?password=a+b&host=/run"),
        ("postgresql:///db?host=::1", "postgresql:///db?host=::1"),
        ("postgresql+asyncpg://h/db?ssl=True", "postgresql://h/db?sslmode=require"),
        (
            "postgresql+psycopg://u@/db?host=a%3A1&host=b:2",
            "postgresql://u@/db?port=1,2&host=a,b",
        ),
        ("/srv/postgres/locks", "/srv/postgres/locks"),
        ("/srv/postgres:15/locks", "/srv/postgres:15/locks"),
    ],
)
def test_only_what_libpq_would_misread_is_changed(written, plain):
    assert parse_location(written) == plain


@pytest.mark.parametrize(
    "location",
    [
        Path("postgresql://u:hunter2@127.0.0.1/db"),
        Path("/srv") / "POSTGRES+asyncpg://u:hunter2@127.0.0.1/db",
        PureWindowsPath("postgresql://u:hunter2@127.0.0.1/db"),
        Path("mysql://u:hunter2@127.0.0.1/db"),
        "postgresql:u:hunter2@127.0.0.1/db",
        "u:hunter2@127.0.0.1/db?next=a://b",
        "Host=127.0.0.1;Password = hunter2",
        pydantic.SecretStr("mysql://u:hunter2@127.0.0.1/db"),
    ],
    ids=range(8),
)
def test_a_location_that_is_no_use_does_not_show_its_password(location):
    with pytest.raises(ValueError, match="location") as caught:
        NamedMutex("x", location=location)
    assert "hunter2" not in everything_about(caught.value)
