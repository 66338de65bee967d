"""Jupyter's kernel, which runs each cell as a task."""

import asyncio
from pathlib import Path

import pytest

from namedmutex import WaitResult

from ..support import PATIENCE, probe
from .driver import require_packages

FIRST_CELL = """
import counter
from namedmutex import NamedMutex

mutex = NamedMutex("counter")
"""
CELLS = {
    "with": """
with mutex as got:
    counter.note(got)
    counter.add_one()
""",
    "async with": """
async with mutex as got:
    counter.note(got)
    await counter.add_one_async()
""",
}


class Notebook:
    """A kernel, and a client that talks to it over Unix sockets in the working directory."""

    def __init__(self, driver):
        from jupyter_client import AsyncKernelClient  # the blocking one leaves loops open

        name = f"kernel-{len(driver.programs)}"
        self.client = AsyncKernelClient(transport="ipc", ip=name, connection_file=f"{name}.json")
        self.client.write_connection_file()
        driver.start(f"ipykernel_launcher -f ./{name}.json", IPYTHONDIR=str(Path(name).resolve()))
        self._runner = asyncio.Runner(loop_factory=asyncio.new_event_loop)
        self.client.start_channels(hb=False)

    def wait_until_ready(self):
        self._runner.run(self.client.wait_for_ready(PATIENCE))

    def close(self):
        self.client.stop_channels()
        self._runner.close()

    def run(self, cell):
        """Run a cell, and return the text that it shows."""
        messages = []
        reply = self._runner.run(
            self.client.execute_interactive(cell, timeout=PATIENCE, output_hook=messages.append)
        )
        assert reply["content"]["status"] == "ok", reply["content"]
        return "".join(message["content"].get("text", "") for message in messages)

    def wait_for_output(self, text):
        """Return once the kernel shows the text. It may do so after the cell has ended."""
        shown = ""
        while text not in shown:
            message = self._runner.run(self.client.get_iopub_msg(PATIENCE))
            shown += message["content"].get("text", "")


@pytest.fixture
def open_notebook(driver):
    require_packages("ipykernel")
    notebooks = []

    def open_notebook():
        notebooks.append(notebook := Notebook(driver))
        notebook.wait_until_ready()
        notebook.run(FIRST_CELL)
        return notebook

    yield open_notebook
    for notebook in notebooks:
        notebook.close()


class Cells:
    """A host for the driver's checks: each cell is one update. A second kernel is there to kill."""

    def __init__(self, open_notebook, cell):
        self.notebook, self.victim = open_notebook(), open_notebook()
        self.cell = cell

    def add(self, count):
        for _ in range(count):
            assert "owned_by" not in self.notebook.run(self.cell)

    def begin_one(self):
        self.victim.client.execute(self.cell)


@pytest.mark.parametrize("cell", CELLS)
def test_a_block_in_a_cell_takes_its_turn_and_a_kill_is_reported(driver, open_notebook, cell):
    driver.check(Cells(open_notebook, CELLS[cell]))


@pytest.mark.parametrize("cell", ["mutex.sync.acquire()", "await mutex.acquire()"])
def test_a_cell_that_ends_while_it_owns_by_hand_shows_the_remedy(driver, open_notebook, cell):
    notebook = open_notebook()
    notebook.client.execute(cell)
    notebook.wait_for_output("owned_by")
    with driver.mutex.hold(PATIENCE) as got:
        assert got is WaitResult.ABANDONED


def test_with_that_remedy_one_cell_acquires_and_another_releases(driver, open_notebook):
    notebook = open_notebook()
    assert notebook.run("mutex = NamedMutex('counter', owned_by='process')") == ""
    assert notebook.run("mutex.sync.acquire()") == notebook.run("pass") == ""
    assert probe(driver.mutex) is WaitResult.TIMEOUT
    assert notebook.run("mutex.release()") == ""
    driver.check_it_ends_free()
