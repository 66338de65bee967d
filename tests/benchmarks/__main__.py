"""Prints the table. The contestants take turns, and each figure is the median of its samples."""

import argparse
import os
import platform
import resource
import statistics
import tempfile
from pathlib import Path

from . import report
from .rows import ROWS


def measure(row, rounds, scratch):
    samples = {kind: [] for kind in row.kinds}
    for _ in range(rounds * row.samples):
        for kind in row.kinds:
            samples[kind].append(row.measure(kind, f"{scratch}/lock"))
    return {kind: statistics.median(values) for kind, values in samples.items()}


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmarks", description=__doc__)
    parser.add_argument("words", nargs="*", help="measure only the rows whose title has one")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--brief", action="store_true", help="leave out the other peers")
    parser.add_argument("--chart", type=Path, help="write the ratios to this SVG file")
    options = parser.parse_args()
    rows = [r for r in ROWS if not options.words or any(w in r.title for w in options.words)]
    if not rows:
        parser.error("no row has such a title")
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 20_000), hard))

    print(f"Python {platform.python_version()}, {platform.system()}, {os.cpu_count()} cores\n")
    print(report.HEAD)
    results = []
    # The file locks get the same file system as we do.
    with tempfile.TemporaryDirectory(dir="/dev/shm") as scratch:
        os.environ["NAMEDMUTEX_DIR"] = scratch
        for row in rows:
            if options.brief:
                row = row._replace(kinds=[row.kinds[0], *filter(None, [row.peer])])
            results.append((row, measure(row, options.rounds, scratch)))
            print(report.line(*results[-1]), flush=True)
    print("", *report.misses(results), sep="\n")
    if options.chart:
        options.chart.write_text(report.chart(results))


if __name__ == "__main__":
    main()
