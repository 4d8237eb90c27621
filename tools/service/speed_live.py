"""The live service: its delay, its first start, its checkpoints, and whether it keeps up."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from stream_realign._adapters.files.checkpoints import LONGEST_LOG, Checkpoints
from stream_realign._base.state import from_array
from stream_realign._core.pipeline import Pipeline
from stream_realign.messages import Template
from tools import harness
from tools.harness import table
from tools.service.bench import Amplifier, bench_config
from tools.service.streaming import CHUNK, FLASHES, SPELLER, Run, delays, stream

_MESSAGES = 1000  # that are timed, after the first 12 s
_COMPILE = """
import json, sys, time, msgspec
from stream_realign._service.warm_up import compile_kernels
from stream_realign.config import Config
started = time.process_time()
compile_kernels(msgspec.json.decode(sys.argv[1], type=Config))
print(time.process_time() - started)
"""


def latency(_: int) -> None:
    plain, classify = bench_config(True, False), {"target": "target", "other": "other"}
    _time_messages(
        ("trial", Amplifier(64, 1000, 0.5), plain, ("stimulus",)),
        ("score", Amplifier(32, 500, 0.25), plain | SPELLER | {"classify": classify}, FLASHES),
        ("onset", Amplifier(128, 1200, 1.0), bench_config(True, True, 0.5), ("stimulus",)),
    )


def detection(_: int) -> None:
    config = bench_config(True, False) | {"detect": {"false_alarms": 2}}
    _time_messages(("detection", Amplifier(128, 1000, 1.5), config, ("stimulus",)))


def _time_messages(*cases: tuple[str, Amplifier, dict, tuple[str, ...]]) -> None:
    rows = []
    for topic, amplifier, config, labels in cases:
        seconds = {"onset": 45, "detection": 90}.get(topic, 15 + _MESSAGES * amplifier.spacing)
        run = stream(amplifier, config, seconds, labels, relay=True, settle=1.5)
        ours = delays(amplifier, config, run, topic)
        size = round(CHUNK * amplifier.rate)
        ends = [(when, round(h["time"] * amplifier.rate) + 1) for when, h in run.heard["relay"]]
        floor = [when - run.relayed[n // size - 1] for when, n in ends if n % size == 0]
        figures = [1000 * np.percentile(each, q) for each in (ours, floor) for q in (50, 99)]
        shape = f"{len(amplifier.described.channels)} x {amplifier.rate:g} Hz"
        rows.append([f"`{topic}`, {shape}", len(ours), *figures])
    header = ["", "messages", "median", "p99", "relay median", "relay p99"]
    table("From pushing the last sample needed to receiving the message, in ms", header, rows)


def first_run(_: int) -> None:
    checkouts = harness.checkouts()
    rows = []
    for name, parts in (("align", (1, 0)), ("onsets", (0, 1)), ("both", (1, 1))):
        row: list[object] = [name]
        for checkout in checkouts.values():
            with tempfile.TemporaryDirectory() as cache:
                command = [sys.executable, "-c", _COMPILE, json.dumps(bench_config(*parts))]
                variables = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": checkout}
                row.append(float(subprocess.check_output(command, cwd=checkout, env=variables)))
        rows.append(row)
    table("Compiling on the first run, in seconds of CPU time", ["config", *checkouts], rows, 1)


def checkpoints(_: int) -> None:
    """Save as the service does, from when the windows of recent trials are full."""
    rows, full, more = [], 210, 40
    for name, spacing, onsets in (("align", 1.0, False), ("align and onsets", 3.0, True)):
        amplifier, folder = Amplifier(256, 1000, spacing), Path(tempfile.mkdtemp())
        engine = Pipeline(bench_config(True, onsets), amplifier.described.channels, 1000)
        saver, templates, due = Checkpoints(folder), [], np.inf
        for second in range(round((full + more) * spacing)):
            for when in amplifier.markers(1000 * second, 1000):
                engine.push_marker("stimulus", when)
            stamps = second + np.arange(1000) / 1000
            messages = engine.push_samples(amplifier.chunk(1000 * second, 1000), stamps)
            if new := [message for message in messages if isinstance(message, Template)]:
                templates, due = new[-1:], min(due, second + 4)
            if second >= max(due, full * spacing):
                saver.save(engine.state(), templates)
                due = np.inf
        written = saver.model.written + saver.templates.written
        whole = written.pop("(whole files)")
        hourly = Counter({k: 3600 * n / (more * spacing) / 1e6 for k, n in written.items()})
        most = ", ".join(f"{array} {round(size)}" for array, size in hourly.most_common(5))
        total = hourly.total() * (1 + 1 / LONGEST_LOG)  # a long log is folded into its archive
        rows.append([f"{name}, a trial every {spacing:g} s", whole / 1e6, total, most])
        shutil.rmtree(folder)
    table("Checkpoints at 256 channels", ["", "model, MB", "MB an hour", "most of it"], rows, 0)


def crash(_: int) -> None:
    rows = []
    for seconds in (40.0, 41.4, 42.8):
        run = stream(Amplifier(256, 1000, 0.5), bench_config(True, False), seconds, settle=0)
        saved = from_array(run.model["versions"])["stimulus"]
        lost = [when for when, header in run.heard["template"] if header["version"] > saved]
        rows.append([saved, len(lost), run.killed - min(lost, default=run.killed)])
    header = ["trials saved", "learned but not saved", "age of the oldest of those, s"]
    table("kill -9 at 256 channels, with two trials a second", header, rows, 1)


def _keeping_up(title: str, run: Run) -> None:
    trials = run.heard["trial"]
    statuses = [status for _, status in run.heard["status"] if status["lag"] is not None]
    waits = np.array_split([when - header["time"] for when, header in trials], 4)
    lags = np.array_split([status["lag"] for status in statuses], 4)
    scored = sum(header["status"] != "rejected" for _, header in trials)
    overloaded = any("overloaded" in text for status in statuses for text in status["warnings"])
    rows = [
        ["markers sent, trials scored", f"{len(run.markers)}, {scored}"],
        ["median lag by quarter, ms", ", ".join(f"{1000 * np.median(part):.1f}" for part in lags)],
        [
            "marker to `trial` by quarter, ms",
            ", ".join(f"{1000 * np.median(part):.0f}" for part in waits),
        ],
        ["overloaded at any time", "yes" if overloaded else "no"],
        ["memory after each tenth, MB", ", ".join(f"{size:.0f}" for size in run.megabytes)],
    ]
    table(title, ["", ""], rows)


def speller(_: int) -> None:
    run = stream(Amplifier(32, 500, 0.125), bench_config(True, False) | SPELLER, 90, FLASHES)
    _keeping_up("A speller's pace: 8 markers a second, 2 conditions, 32 channels, 90 s", run)


def endurance(_: int) -> None:
    run = stream(Amplifier(1024, 2000, 3.0), bench_config(True, True), 600)
    _keeping_up("1,024 channels x 2 kHz, alignment and onsets, for 10 minutes", run)


def main() -> None:
    measured = (latency, detection, first_run, checkpoints, crash, speller, endurance)
    parts = {part.__name__.replace("_", "-"): part for part in measured}
    options = harness.arguments(__doc__, list(parts))
    for part in options.parts:
        parts[part](options.seed)


if __name__ == "__main__":
    main()
