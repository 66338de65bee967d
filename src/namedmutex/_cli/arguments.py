"""Reading options as getopt_long(3) does for flock(1).

argparse and getopt load too slowly for `run`. Both also refuse an abbreviation that fits two
spellings of one option, such as `--nonb`.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from .._values.results import printable
from . import about
from .output import say

Options = list[tuple[str, str]]


class UsageError(Exception):
    """The command line makes no sense."""


class Answered(Exception):
    """`--help` or `--version` has been answered, and nothing else is to be done."""


def parse(
    topic: str, words: list[str], spellings: Mapping[str, str] = {}, anywhere: bool = False
) -> tuple[Options, list[str]]:
    """`split`, and answer `--help` and `--version`."""
    options, operands = split(words, spellings, anywhere)
    for meaning, _ in options:
        if meaning in ("help", "version"):
            say(*(about.HELP[topic] if meaning == "help" else about.version()).splitlines())
            raise Answered
    return options, operands


def split(
    words: list[str], spellings: Mapping[str, str], anywhere: bool = False
) -> tuple[Options, list[str]]:
    """Split the words into options, each under its meaning, and operands.

    `spellings` maps `-n`, `-w=` or `--wait=` to a meaning; `=` marks an option with a value.
    Options end at the first operand, unless they may be `anywhere`.
    """
    known = {"-h": "help", "--help": "help", "-V": "version", "--version": "version", **spellings}
    options: Options = []
    operands: list[str] = []
    rest = iter(words)
    for word in rest:
        if word == "--":
            operands += rest
        elif word.startswith("--"):
            options.append(_long_option(word, rest, known))
        elif word.startswith("-") and word != "-":
            options += _short_options(word[1:], rest, known)
        else:
            operands += [word] if anywhere else [word, *rest]
    return options, operands


def _long_option(word: str, rest: Iterator[str], known: Mapping[str, str]) -> tuple[str, str]:
    flag, has_value, value = word.partition("=")
    matches = [each for each in known if each.rstrip("=") == flag]
    matches = matches or [each for each in known if each.startswith(flag)]
    if len({known[each] for each in matches}) != 1:
        raise UsageError(f"Option {printable(flag)} is {'ambiguous' if matches else 'unknown'}.")
    takes_value = matches[0].endswith("=")
    if has_value and not takes_value:
        raise UsageError(f"Option {flag} takes no value.")
    return known[matches[0]], _value(flag, rest) if takes_value and not has_value else value


def _short_options(letters: str, rest: Iterator[str], known: Mapping[str, str]) -> Options:
    options: Options = []
    for index, letter in enumerate(letters):
        flag = f"-{letter}"
        if f"{flag}=" in known:
            return [*options, (known[f"{flag}="], letters[index + 1 :] or _value(flag, rest))]
        if flag not in known:
            raise UsageError(f"Option {printable(flag)} is unknown.")
        options.append((known[flag], ""))
    return options


def _value(flag: str, rest: Iterator[str]) -> str:
    if (value := next(rest, None)) is None:
        raise UsageError(f"Option {flag} needs a value.")
    return value
