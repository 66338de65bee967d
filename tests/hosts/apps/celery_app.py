"""A Celery app whose broker and results are folders. As a program, it runs that many tasks."""

import sys
from pathlib import Path

import counter
from celery import Celery

from namedmutex import NamedMutex

for folder in ("outbox", "queue", "results"):
    Path(folder).mkdir(exist_ok=True)

app = Celery("celery_app", broker="filesystem://", backend=Path("results").resolve().as_uri())
app.conf.broker_transport_options = {
    "data_folder_in": "queue",
    "data_folder_out": "outbox",
    "polling_interval": 0.01,
}
app.conf.worker_prefetch_multiplier = 0  # with this broker, a limit costs seconds for each batch
mutex = NamedMutex("counter")
strict = NamedMutex("counter", abandon_on_error=True)


@app.task(name="add")
def add():
    with mutex as got:
        counter.note(got)
        counter.add_one()


@app.task(name="overrun", soft_time_limit=1)
def overrun():
    with strict:
        counter.add_one()


if __name__ == "__main__":
    task = overrun if sys.argv[2:] == ["overrun"] else add
    results = [task.delay() for _ in range(int(sys.argv[1]))]
    # The broker would read a message that is still being written, so deliver only whole ones.
    for message in list(Path("outbox").iterdir()):
        message.rename(Path("queue", message.name))
    for result in results:
        result.get(interval=0.01)
