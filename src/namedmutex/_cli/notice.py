"""What `run` tells people about other holders: whom it waits for, and that the last one died."""

from __future__ import annotations

import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from .._values.names import label
from .._values.results import Owner
from .locks import Lock
from .output import duration, width, write

_EVERY = 1.0  # seconds, also before the first time


def in_words(holders: list[Owner]) -> str:
    """The first holder, and how many more there are."""
    if not holders:
        return "another process"
    first, *more = holders
    held = "" if first.held_for is None else f" for {duration(first.held_for)}"
    return f"{first._replace(held_for=None)}{held}" + (f", and {len(more)} more" if more else "")


@contextmanager
def showing_holders(lock: Lock, name: str, is_watched: Callable[[], bool]) -> Iterator[None]:
    """Keep the line up to date during the block, and erase it at the end.

    A thread does it, because a wait that was cut into pieces would lose its place in the queue.
    """
    if sys.stderr is None or not sys.stderr.isatty():
        yield
        return
    done = threading.Event()
    thread = threading.Thread(target=_update, args=(lock, name, is_watched, done), daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _update(lock: Lock, name: str, is_watched: Callable[[], bool], done: threading.Event) -> None:
    shown = 0  # columns. Spaces erase them, since not every console knows escape sequences.
    with suppress(OSError):
        while not done.wait(_EVERY):
            if is_watched():
                by_whom = f", held by {in_words(lock.holders())}"
                room = (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1
                waiting = _fit(f"Waiting for {label(name)}", max(room - width(by_whom), 16))
                line = _fit(waiting + by_whom, room)
                write(sys.stderr, f"\r{line}{' ' * (min(shown, room) - width(line))}")
                shown = width(line)
    if shown and is_watched():
        with suppress(OSError):
            write(sys.stderr, f"\r{' ' * shown}\r")


def _fit(text: str, columns: int) -> str:
    """A line that wraps could not be overwritten."""
    if width(text) <= columns:
        return text
    while text and width(text) > columns - 3:
        text = text[:-1]
    return f"{text}..."


@contextmanager
def reporting_once(name: str) -> Iterator[None]:
    """Log a death once, under the job's name, however many of its mutexes were abandoned."""
    labels = [label(name)]

    def is_news(record: logging.LogRecord) -> bool:
        if str(record.msg).startswith("The last owner of"):
            if not labels:
                return False
            record.args = (labels.pop(),)
        return True

    logger = logging.getLogger("namedmutex")
    logger.addFilter(is_news)
    try:
        yield
    finally:
        logger.removeFilter(is_news)
