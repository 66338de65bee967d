"""Telling whether the running code is inside a block that is open.

A generator can leave a block open while its thread goes on to other work, and can be resumed by
another thread or task. So neither says who is inside, and the block notes two more things: the
generator's frame, and the thread's `contextvars.Context`.
"""

from __future__ import annotations

import gc
import sys
import traceback
import weakref
from collections.abc import Container
from contextvars import Context, ContextVar
from types import FrameType

_GENERATOR, _COROUTINE, _ASYNC_GENERATOR = 0x20, 0x80, 0x200  # as in `inspect`
_SUSPENDABLE = _GENERATOR | _COROUTINE | _ASYNC_GENERATOR
_probe: ContextVar[None] = ContextVar("namedmutex.probe")


def is_generator(frame: FrameType | None) -> bool:
    return frame is not None and bool(frame.f_code.co_flags & (_GENERATOR | _ASYNC_GENERATOR))


def is_async_generator(frame: FrameType) -> bool:
    return bool(frame.f_code.co_flags & _ASYNC_GENERATOR)


def was_discarded(frame: FrameType) -> bool:
    """Whether this is an async generator that was freed unclosed, as it is once its loop is."""
    return is_async_generator(frame) and any(x is frame.f_code for x in gc.get_referents(frame))


def is_called_from(frames: Container[FrameType]) -> bool:
    """Whether one of these is on the stack. A task's stack ends at its outermost coroutine."""
    frame, in_task = sys._getframe().f_back, False
    while frame is not None:
        flags = frame.f_code.co_flags
        if in_task and not flags & _SUSPENDABLE:
            break
        if frame in frames:
            return True
        in_task = in_task or bool(flags & _COROUTINE)
        frame = frame.f_back
    return False


def is_closing_a_frame() -> bool:
    """Whether this is the clean-up of a generator or coroutine that is being closed."""
    return isinstance(sys.exception(), GeneratorExit)


def suspendable_frames() -> tuple[FrameType, ...]:
    """The generators and coroutines on the stack."""
    stack = (frame for frame, _ in traceback.walk_stack(sys._getframe()))
    return tuple(frame for frame in stack if frame.f_code.co_flags & _SUSPENDABLE)


def is_closing_none_of(frames: Container[FrameType]) -> bool:
    """Whether this is the clean-up of a generator or coroutine that is not one of these."""
    error = sys.exception()
    if not isinstance(error, GeneratorExit):
        return False
    return not any(frame in frames for frame, _ in traceback.walk_tb(error.__traceback__))


def current_context() -> Context:
    token = _probe.set(None)
    _probe.reset(token)
    context = _context_in(token)
    assert context is not None
    return context


def is_in_a_job() -> bool:
    """Whether this thread has entered a context, as a pool does for each job."""
    try:
        current_context().run(int)
    except RuntimeError:
        return True
    return False


def is_entered(noted: weakref.ref[Context] | None) -> bool:
    """Whether this thread is still in the context, or in one that it entered from there.

    anyio, asgiref and `asyncio.to_thread` run each job in a context of its own. So if the thread
    has left it, the job is over. `None` stands for the thread's own context, which it never leaves.
    """
    if noted is None:
        return True
    context: Context | None = current_context()
    while context is not None and context is not noted():
        context = _context_in(context)
    return context is not None


def _context_in(parent: object) -> Context | None:
    """A token's context, or the one from which a context was entered. Neither is an attribute."""
    for child in gc.get_referents(parent):
        if type(child) is Context:
            return child
    return None
