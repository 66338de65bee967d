"""Every Python sample of the README and the manual runs, and prints what it says."""

import re
import sys

import pytest

from ..support import ROOT
from .samples import samples_of

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the samples are for POSIX")

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SAMPLES = {
    f"{page.name}:{sample.line}": sample
    for page in PAGES
    for sample in samples_of(page.read_text(encoding="utf-8"))
}


@pytest.mark.parametrize("place", SAMPLES)
def test_a_sample_does_what_it_says(place, directory, tmp_path, request, monkeypatch):
    sample = SAMPLES[place]
    if sample.excuse:
        sample.awaits_at_top_level()  # it must at least compile
        return
    if "DATABASE_URL" in sample.code:
        monkeypatch.setenv("DATABASE_URL", request.getfixturevalue("cluster").url)
    sample.check(tmp_path)


def test_an_included_example_is_named_just_before_it():
    """A reader of the raw Markdown sees only the line that includes it."""
    pages = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    included = re.findall(r'(.*)\n\n(?:<!--.*\n)*```.*\n--8<-- "(.+)"', pages)
    assert len(included) == pages.count("\n--8<--") > 0
    assert [path for before, path in included if f"`{path}`" not in before] == []


def test_no_sample_is_overlooked():
    assert len(SAMPLES) == sum(p.read_text(encoding="utf-8").count("```py") for p in PAGES) > 0


@pytest.mark.parametrize(
    ("code", "complaint"),
    [
        ("1 / 0", "ZeroDivisionError"),
        ("import asyncio; await asyncio.sleep(0); 1 / 0", "ZeroDivisionError"),
        ("import threading; threading.Thread(target=lambda: 1 / 0).start()", "ZeroDivisionError"),
        ("import asyncio; asyncio.sleep(0)", "never awaited"),
        ("print(1)  # prints: 2", "printed"),
    ],
)
def test_a_wrong_sample_is_caught(code, complaint, tmp_path):
    (sample,) = samples_of(f"- A list item:\n\n    ```python\n    {code}\n    ```\n")
    with pytest.raises(AssertionError, match=complaint):
        sample.check(tmp_path)


def test_an_excuse_covers_only_the_next_block():
    page = (
        "<!-- no-run: needs Windows -->\n```python\na\n```\n\n```sh\nb\n```\n\n```python\nc\n```\n"
    )
    assert list(samples_of(page)) == [(2, "a\n", "needs Windows"), (10, "c\n", None)]
