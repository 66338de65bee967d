"""Command lines that are answered or refused before anything is opened."""

import re
import shlex
import signal

import pytest

from namedmutex._cli import COMMANDS, main
from namedmutex._cli.job import Job
from namedmutex._cli.output import duration

from ..support import ROOT
from .launching import PYTHON_ADVICE


@pytest.fixture(autouse=True)
def own_handlers():
    """`run` takes its process's signals over for good."""
    handlers = {number: signal.getsignal(number) for number in signal.valid_signals()}
    yield
    for number, handler in handlers.items():
        if signal.getsignal(number) != handler:
            signal.signal(number, handler)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "command is missing"),
        (["lsit"], "'lsit' is no command"),
        (["run"], "NAME and a command are missing"),
        (["run", "x"], "command to run is missing"),
        (["run", "x", "--"], "command to run is missing"),
        (["run", "x", "-c"], "exactly one"),
        (["run", "x", "-c", "echo", "hi"], "exactly one"),
        (["run", "-c", "echo", "x"], "-c goes after NAME"),
        (["run", "x", "-n", "true"], "Options go before NAME"),
        (["run", "-z", "x", "true"], "-z is unknown"),
        *[(["run", "--limit", bad, "x", "true"], "1 to 64") for bad in ("", "0", "65", "1.5")],
        *[
            (["run", "--limit=2", flag, "x", "true"], f"--limit can't be combined with {flag}: ")
            for flag in ("--shared", "--exclusive", "--file")
        ],
        (["run", "-s", "--abandon-on-error", "x", "true"], "--shared can't be combined"),
        *[(["run", flag, "9"], "released when the command ends") for flag in ("-u", "--unlock")],
        *[(["run", flag, "x", "true"], "must outlive") for flag in ("-nF", "--no-fork")],
        (["run", "--file", "--allow=everyone", "x", "true"], "--file can't be combined with --all"),
        (["run", "--location=.", "--file", "x", "true"], "--file can't be combined with --loc"),
        (["run", "-w"], "-w needs a value"),
        (["run", "--location"], "--location needs a value"),
        (["run", "--verbose=1", "x", "true"], "takes no value"),
        (["run", "--ver", "x", "true"], "ambiguous"),
        *[(["run", "-w", bad, "x", "true"], "timeout") for bad in ("", "a", "-1", "nan", "inf")],
        *[(["run", "-E", bad, "x", "true"], "0 to 255") for bad in ("-1", "256", "1.5")],
        (["run", "", "true"], "name is empty"),
        (["run", "a\\b", "true"], "backslash"),
        (["run", "--location", "", "x", "true"], "location is empty"),
        (["run", "--allow", "bob\x1b", "x", "true"], r"not 'bob\x1b'"),
        (["list", "--location", "postgresql:/db/app"], "--location looks like a URL"),
        (["list", "--location", "ftp://db"], "--location "),
        (["list", "x"], "too many"),
        (["show"], "NAME is missing"),
        (["show", "x" * 261], "260"),
        (["clean", "--json"], "--json is unknown"),
    ],
)
def test_a_mistake_is_named_and_gives_status_64(capsys, words, cause):
    assert main(words) == 64
    out, err = capsys.readouterr()
    assert out == ""
    assert err.startswith("namedmutex: ")
    assert cause in err
    assert not PYTHON_ADVICE.search(err)


@pytest.mark.parametrize(
    ("short", "full"),
    [
        ("--n", "-n"),
        ("--no", "-n"),
        ("--l=x", "--location=x"),
        ("--a=x", "--allow=x"),
        ("-sx", "-x"),
        ("-xs", "-s"),
    ],
)
def test_two_spellings_mean_the_same(short, full):
    one, other = ({**vars(Job([flag, "x", "true"])), "command": None} for flag in (short, full))
    assert one == other


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_the_help_fits_a_terminal_and_has_examples_that_are_valid(capsys, command):
    assert main([*command.split(), "--help"]) == 0
    text = capsys.readouterr().out
    assert max(map(len, text.splitlines())) <= 80
    text = re.sub(r"\\\n +", "", text.split("Examples:")[1])
    examples = re.findall(r"^ +namedmutex (.*?)(?:  .*)?$", text, re.M)
    assert examples
    for example in examples:  # with --help, the options are read and nothing is done
        verb, *words = shlex.split(example)
        assert main([verb, "--help", *words]) == 0
        if verb == "run" and words != ["--help"]:
            assert Job(words).command.words


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:hunter2@db/app",
        "postgresql://me:a@hunter2/@db/app",
        "postgresql://db/app?password=hunter2",
        "postgresql://me:hunter2" + "x" * 300 + "@db/app",
    ],
)
def test_a_misplaced_url_does_not_show_its_password(capsys, url):
    for words in (
        [url],
        ["list", url],
        ["list", f"--locatoin={url}"],
        ["list", "--location", f"x{url}"],
        ["run", "-w", url, "x", "true"],
        ["run", "x", f"--location={url}", "true"],
        ["run", url + "\\", "true"],
    ):
        assert main(words) == 64
        assert "hunter2" not in "".join(capsys.readouterr())


@pytest.mark.parametrize("command", COMMANDS)
def test_the_manual_has_every_option_of_the_help(capsys, command):
    assert main([command, "--help"]) == 0
    text = capsys.readouterr().out
    assert text.startswith(f"Usage: namedmutex {command} ")
    manual = (ROOT / "docs" / "cli.md").read_text(encoding="utf-8")
    assert [flag for flag in re.findall(r"--[a-z-]+", text) if flag not in manual] == []


def test_the_top_level_has_help_and_a_version(capsys):
    assert main(["-h"]) == 0
    assert set(COMMANDS) <= set(capsys.readouterr().out.split())
    assert main(["--version"]) == 0
    assert capsys.readouterr().out.startswith("namedmutex ")


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(0, "0.0 s"), (59.96, "1 min 0 s"), (3599.9, "1 h 0 min"), (200_000, "2 d 7 h")],
)
def test_a_duration_reads_well(seconds, text):
    assert duration(seconds) == text
