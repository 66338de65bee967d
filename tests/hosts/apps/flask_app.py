import time

import counter
from flask import Flask

from namedmutex import NamedMutex

app = Flask(__name__)
mutex = NamedMutex("counter")
strict = NamedMutex("counter", abandon_on_error=True)


@app.get("/view")
def add():
    with mutex as got:
        counter.note(got)
        counter.add_one()
    return "done"


@app.get("/strict")
def add_or_abandon():
    with strict as got:
        counter.note(got)
        counter.add_one()
    return "done"


@app.get("/stream")
@app.get("/stream/<int:lines>")
def stream(lines=2):
    with mutex as got:
        counter.note(got)
        seen = counter.read()
        for _ in range(lines):
            yield "working\n"
            time.sleep(counter.PAUSE)
        counter.write(seen + 1)


@app.get("/unlocked")
def add_without_the_mutex():
    counter.add_one()
    return "done"
