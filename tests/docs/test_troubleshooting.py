"""The troubleshooting page quotes messages that the code really has, and every log message."""

import ast
import re

from ..support import ROOT

PAGE = (ROOT / "docs" / "troubleshooting.md").read_text(encoding="utf-8")
NODES = [
    node for path in (ROOT / "src").rglob("*.py") for node in ast.walk(ast.parse(path.read_bytes()))
]
TEXTS = [node.value for node in NODES if isinstance(getattr(node, "value", None), str)]
ROWS = re.findall(r"^\| (`.+?`) \|", PAGE.partition("## Log messages")[2], re.MULTILINE)
QUOTES = [quote for row in ROWS for quote in re.findall(r"`(.+?)`", row)]


def fixed_parts(quote):
    return [part for each in quote.split("…") if (part := each.strip(" ,"))]


def test_every_quoted_message_is_in_the_source():
    parts = [part for quote in QUOTES for part in fixed_parts(quote)]
    assert len(parts) > 50
    assert [part for part in parts if not any(part in text for text in TEXTS)] == []


def test_every_log_message_is_quoted():
    calls = [n for n in NODES if isinstance(n, ast.Call) and getattr(n.func, "id", "") == "log"]
    messages = [call.args[1].value for call in calls if isinstance(call.args[1], ast.Constant)]
    assert len(messages) > 5
    assert [
        message
        for message in messages
        if not any(all(part in message for part in fixed_parts(quote)) for quote in QUOTES)
    ] == []
