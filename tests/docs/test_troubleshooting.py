"""The troubleshooting page quotes messages that the code really has, and all that it logs."""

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


def logged_texts(function):
    """The sentences of a function that logs. Only those have `%` fields outside of SQL."""
    nodes = list(ast.walk(function))
    if any(getattr(node, "id", "") in ("log", "_warn") for node in nodes):
        texts = [node.value for node in nodes if isinstance(getattr(node, "value", None), str)]
        yield from (text for text in texts if re.search("%[sr]", text))


def raised_text(node):
    """The text of a call such as `DeadlockError(f"...")`, with `…` for its fields."""
    name = getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""
    if name.endswith("Error") and name != "OSError" and node.args:  # a bare one stays inside
        parts = getattr(node.args[0], "values", node.args[:1])
        return "".join(str(part.value) if isinstance(part, ast.Constant) else "…" for part in parts)
    return ""


def unquoted(messages):
    assert len(messages) > 10
    return [
        message
        for message in messages
        if not any(all(part in message for part in fixed_parts(quote)) for quote in QUOTES)
    ]


def test_every_log_message_is_quoted():
    functions = [node for node in NODES if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)]
    assert unquoted([text for function in functions for text in logged_texts(function)]) == []


def test_every_error_that_is_a_sentence_is_quoted():
    assert unquoted([text for text in map(raised_text, NODES) if text.endswith(".")]) == []
