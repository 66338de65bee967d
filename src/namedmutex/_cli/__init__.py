"""The `namedmutex` command."""

from __future__ import annotations

import atexit
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from .._values.results import printable
from . import exits, looking, run
from .advice import reworded
from .arguments import Answered, UsageError, parse
from .output import complain

COMMANDS = ("run", "list", "show", "clean")


def start() -> NoReturn:
    """The program. It skips the interpreter's teardown, which is a tenth of a short `run`."""
    status = main()
    atexit._run_exitfuncs()
    os._exit(status)  # every mutex is closed, and all output was flushed as it was written


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return the exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    topic = words.pop(0) if words and words[0] in COMMANDS else ""
    try:
        return _dispatch(topic, words)
    except Answered:
        return 0
    except UsageError as error:
        complain(str(error), f"Try 'namedmutex {topic + ' ' if topic else ''}--help'.")
        return exits.USAGE
    except ValueError as error:  # a bad name or location
        complain(reworded(error))
        return exits.USAGE
    except BrokenPipeError:  # as in `namedmutex list | head`; keep the final flush quiet too
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return exits.BROKEN_PIPE
    except (OSError, ImportError) as error:
        complain(reworded(error))
        return exits.CANNOT_OPEN
    except KeyboardInterrupt:
        return exits.INTERRUPTED


def _dispatch(topic: str, words: list[str]) -> int:
    if topic == "run":
        return run.run(words)
    if topic:
        return {"list": looking.list_all, "show": looking.show, "clean": looking.clean}[topic](
            words
        )
    _, rest = parse("", words)
    problem = f"'{printable(rest[0])}' is no command." if rest else "A command is missing."
    raise UsageError(f"{problem} The commands are {', '.join(COMMANDS)}.")
