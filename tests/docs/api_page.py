"""A hook of MkDocs. A strict build fails if the API page shows a name that users can't import."""

import html
import logging
import re
from pathlib import Path

SOURCE = Path(__file__).parents[2] / "src" / "namedmutex"


def on_page_content(content, page, **_):
    if page.file.src_uri != "api.md":
        return
    source = "".join(path.read_text(encoding="utf-8") for path in SOURCE.rglob("*.py"))
    public = re.findall(r'^    "(\w+)",$', (SOURCE / "__init__.py").read_text("utf-8"), re.M)
    internal = set(re.findall(r"^class (\w+)", source, re.M)) - set(public)
    code = " ".join(re.findall(r"<code.*?</code>", content, re.S))
    words = set(re.findall(r"\w+", html.unescape(re.sub(r"<[^>]+>", "", code))))
    found = {word for word in words if word in internal or word.startswith("_")}
    found |= words & {"Annotated"}  # it would bring pydantic's validators along
    found |= set(re.findall("Bases:", content))
    if found:
        logging.getLogger("mkdocs.api_page").warning("api.md shows %s", ", ".join(sorted(found)))
