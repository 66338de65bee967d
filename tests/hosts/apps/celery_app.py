"""A Celery app whose broker and results are folders. As a program, it runs that many tasks."""

import sys
from pathlib import Path

import counter
from celery import Celery

from namedmutex import NamedMutex

for folder in ("queue", "results"):
    Path(folder).mkdir(exist_ok=True)

app = Celery("celery_app", broker="filesystem://", backend=Path("results").resolve().as_uri())
app.conf.broker_transport_options = {
    "data_folder_in": "queue",
    "data_folder_out": "queue",
    "polling_interval": 0.01,
}
app.conf.worker_prefetch_multiplier = 0  # with this broker, a limit costs seconds for each batch
mutex = NamedMutex("counter")


@app.task(name="add")
def add():
    with mutex as got:
        counter.note(got)
        counter.add_one()


if __name__ == "__main__":
    for result in [add.delay() for _ in range(int(sys.argv[1]))]:
        result.get(interval=0.01)
