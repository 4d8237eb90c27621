"""The speed benchmarks that go through real LSL and ZeroMQ, in real time."""

import json
import time
from dataclasses import dataclass, field

import numpy as np
import psutil
import zmq

from stream_realign._adapters.lsl.library import lsl
from stream_realign._adapters.lsl.outlets import signal_outlet, text_outlet
from stream_realign._engine.engine import Engine
from stream_realign._engine.settings import parse_config
from stream_realign.config import Stream
from tools.harness import outcome, table
from tools.live import Amplifier, Bench, bench_config

_CHUNK = 0.01


@dataclass
class _Run:
    """Times are seconds from the first sample."""

    pushed: list[float] = field(default_factory=list)  # just before each chunk went out
    heard: dict[bytes, list[tuple[float, dict]]] = field(default_factory=dict)
    markers: int = 0
    megabytes: float = 0.0


def _stream(
    amplifier: Amplifier,
    config: dict | None,
    seconds: float,
    labels: tuple[str, ...] = ("stimulus",),
) -> _Run:
    """Stream in real time to the service, or with no config to the relay, and time the replies."""
    run, size = _Run(), round(_CHUNK * amplifier.rate)
    with Bench(config or {}) as bench, zmq.Context() as context, context.socket(zmq.SUB) as socket:
        name, now = amplifier.described.name, lsl().local_clock
        signal, markers = (
            signal_outlet(amplifier.described, Stream()),
            text_outlet(f"{name}-m", "Markers"),
        )
        process = bench.serve() if config else bench.start("tools.relay", name, bench.address)
        socket.connect(bench.address)
        for topic in (b"relay", b"onset", b"trial", b"status"):
            socket.subscribe(topic)
        assert signal.wait_for_consumers(120)
        assert not config or markers.wait_for_consumers(30)
        zero, raw = now() + 0.5, []
        for start in range(0, round((seconds + 3) * amplifier.rate), size):
            samples, end = amplifier.chunk(start, size), (start + size - 1) / amplifier.rate
            while (left := zero + end - now()) > 0:
                if socket.poll(int(1000 * left)):
                    frames = socket.recv_multipart()
                    raw.append((now() - zero, frames))
                elif left < 0.001:
                    time.sleep(left)
            for when in amplifier.markers(start, size) if end < seconds else []:
                markers.push_sample([labels[run.markers % len(labels)]], zero + when)
                run.markers += 1
            run.pushed.append(now() - zero)
            signal.push_chunk(samples, zero + end)
        run.megabytes = psutil.Process(process.pid).memory_info().rss / 1e6
    for when, frames in raw:
        header = json.loads(frames[1])
        run.heard.setdefault(frames[0], []).append(
            (when, header | {"time": header.get("time", zero) - zero})
        )
    return run


def _delays(run: _Run, topic: bytes, rate: float, needs: float, after: float) -> np.ndarray:
    """Return milliseconds from the push of the sample `needs` seconds after a message's time."""
    size, delays = round(_CHUNK * rate), []
    for when, header in run.heard[topic]:
        sample = int(np.ceil((header["time"] + needs) * rate - 0.01))
        if header["time"] > after and (topic != b"relay" or (sample + 1) % size == 0):
            delays.append(1000 * (when - run.pushed[sample // size]))
    return np.array(delays)


def latency(_: int) -> None:
    rows = []
    for topic, channels, rate, onsets in ((b"onset", 128, 1200, True), (b"trial", 64, 1000, False)):
        amplifier, config = Amplifier(channels, rate, 1.0), bench_config(True, onsets, 0.5)
        epocher = Engine(parse_config(config), amplifier.described.channels, rate)._epocher
        needs = epocher.front.envelope.delay / rate if onsets else epocher.wait
        relay = _delays(_stream(amplifier, None, 20), b"relay", rate, 0, 2)
        ours = _delays(_stream(amplifier, config, 70), topic, rate, needs, 11)
        (floor, floor_99), (median, p99) = (
            np.percentile(relay, [50, 99]),
            np.percentile(ours, [50, 99]),
        )
        target = "median <= 2x, p99 <= relay's + 3" if onsets else "median <= relay's + 2"
        met = median <= 2 * floor and p99 <= floor_99 + 3 if onsets else median <= floor + 2
        rows.append(
            [
                f"{topic.decode()}, {channels} x {rate} Hz",
                len(ours),
                median,
                p99,
                floor,
                floor_99,
                target,
                outcome(met),
            ]
        )
    header = ["", "messages", "median", "p99", "relay median", "relay p99", "target", ""]
    table("Last needed sample pushed to message received, in ms", header, rows)


def _keeping_up(title: str, run: _Run) -> None:
    trials, statuses = (
        run.heard[b"trial"],
        [s for _, s in run.heard[b"status"] if s["lag"] is not None],
    )
    waits = np.array_split([when - header["time"] for when, header in trials], 4)
    lags = np.array_split([status["lag"] for status in statuses], 4)
    scored = sum(header["status"] != "rejected" for _, header in trials)
    overloaded = any(
        "overloaded" in warning for status in statuses for warning in status["warnings"]
    )
    growth = max(np.median(waits[3]) - np.median(waits[0]), np.median(lags[3]) - np.median(lags[0]))
    rows = [
        ["markers sent, trials scored", f"{run.markers}, {scored}"],
        ["median lag by quarter, ms", ", ".join(f"{1000 * np.median(part):.1f}" for part in lags)],
        [
            "marker to `trial` by quarter, ms",
            ", ".join(f"{1000 * np.median(part):.0f}" for part in waits),
        ],
        ["overloaded at any time", overloaded],
        ["memory at the end, MB", round(run.megabytes)],
        ["no growing lag, no trial lost", outcome(scored == run.markers and growth < 0.02)],
    ]
    table(title, ["", ""], rows)


def speller(_: int) -> None:
    config = bench_config(True, False) | {"conditions": {"target": ["target"], "other": ["other"]}}
    run = _stream(Amplifier(32, 500, 0.125), config, 90, ("target", *["other"] * 5))
    _keeping_up("A speller's pace: 8 markers a second, 2 conditions, 32 channels, 90 s", run)


def endurance(_: int) -> None:
    run = _stream(Amplifier(1024, 2000, 3.0), bench_config(True, True), 600)
    _keeping_up("1,024 channels x 2 kHz, alignment and onsets, for 10 minutes", run)
