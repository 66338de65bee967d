"""Python 3.13.0 leaves a conditional jump back out of the `try` or `with` around its loop, and it
looks for Ctrl-C at that jump. 3.14 does so too, and also for the loop that they make of
`any(generator)`. The cure is `while True`, or to move the loop into a function."""

import ast
import dis
import sys
from pathlib import Path
from types import CodeType

import pytest

import namedmutex


def cleans_up(node):
    if isinstance(node, ast.With):
        return any("suppress" not in ast.unparse(item) for item in node.items)
    return isinstance(node, ast.Try) and (
        node.finalbody or any("BaseException" in ast.unparse(each.type) for each in node.handlers)
    )


def holds(block, line):
    return block.body[0].lineno <= line <= block.body[-1].end_lineno


def escaping_lines(code, blocks):
    covered = dis.Bytecode(code).exception_entries
    own = [block for block in blocks if block.lineno > code.co_firstlineno]
    lines = {step.offset: step.positions.lineno for step in dis.get_instructions(code)}
    for step in dis.get_instructions(code):
        if step.opname == "JUMP_BACKWARD" and not any(
            entry.start <= step.offset < entry.end for entry in covered
        ):
            line = step.positions.lineno
            top = lines[step.argval] or line  # a loop around the block has rightly left it
            if any(holds(block, line) and holds(block, top) for block in own):
                yield line
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from escaping_lines(constant, blocks)


@pytest.mark.skipif(sys.version_info < (3, 13), reason="earlier versions look after the jump")
def test_no_loop_lets_ctrl_c_past_its_clean_up():
    found = []
    for file in sorted(Path(namedmutex.__file__).parent.rglob("*.py")):
        tree = ast.parse(file.read_bytes())
        blocks = list(filter(cleans_up, ast.walk(tree)))
        found += [f"{file}:{line}" for line in escaping_lines(compile(tree, file, "exec"), blocks)]
    assert not found, "\n".join(found)
