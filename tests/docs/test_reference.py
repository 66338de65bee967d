"""The API page agrees with the code."""

import builtins
import re

import namedmutex

from ..support import ROOT

PAGE = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
DOCUMENTED = re.findall(r"^::: namedmutex\.(\w+)$", PAGE, re.MULTILINE)
ERRORS = re.findall(r"^\| `(\w+Error)` \| (?:`(\w+)` )?\| ([\d, ]+) \|", PAGE, re.MULTILINE)


def test_every_public_name_is_on_the_page():
    assert {*DOCUMENTED, *(name for name, _, _ in ERRORS)} == set(namedmutex.__all__)


def test_the_error_table_has_each_class_with_its_bases_and_code():
    public = [getattr(namedmutex, name) for name in namedmutex.__all__]
    errors = {kind.__name__ for kind in public if kind in namedmutex.MutexError.__subclasses__()}
    assert {name for name, _, _ in ERRORS} == errors
    for name, base, codes in ERRORS:
        kind = getattr(namedmutex, name)
        assert kind.__bases__[1:] == ((getattr(builtins, base),) if base else ())
        assert str(kind.code) in codes.split(", ")


def test_every_environment_variable_is_on_the_page():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "src").rglob("*.py"))
    listed = re.findall(r"^\| `(NAMEDMUTEX_\w+)` \|", PAGE, re.MULTILINE)
    assert set(listed) == set(re.findall(r"\bNAMEDMUTEX_[A-Z_]+", source))


def test_the_table_of_rights_has_each_value():
    rows = re.findall(r"^\| `(\w+)` \| (0x\w+) \|", PAGE, re.MULTILINE)
    assert {name: int(value, 16) for name, value in rows} == namedmutex.Access.__members__


def test_the_page_orders_every_member_of_the_mutex():
    listed = re.findall(r"\w+", re.search(r" members: \[(hold, .+?)\]", PAGE, re.DOTALL)[1])
    assert set(listed) == {name for name in dir(namedmutex.NamedMutex) if name[0] != "_"}
