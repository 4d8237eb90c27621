"""Streaming to the service in real time, and timing its messages."""

import json
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import psutil
import zmq

from stream_realign._adapters.lsl.library import lsl
from stream_realign._adapters.lsl.outlets import signal_outlet, text_outlet
from stream_realign._core.migrations import load_model
from stream_realign._core.pipeline import Pipeline
from stream_realign.config import Stream
from tools.service.bench import Amplifier, Bench

CHUNK = 0.01
SPELLER = {"conditions": {"target": ["target"], "other": ["other"]}}
FLASHES = ("target", *["other"] * 5)
_OFF_GRID = 0.00037  # seconds: no rounding decides which chunk completes a marker's window
_TOPICS = ("relay", "onset", "detection", "trial", "score", "early", "template", "status")


@dataclass
class Run:
    """Times are seconds from the first sample."""

    pushed: list[float] = field(default_factory=list)  # just before each chunk went out
    relayed: list[float] = field(default_factory=list)  # the same, for the relay
    heard: dict[str, list[tuple[float, dict]]] = field(default_factory=lambda: defaultdict(list))
    markers: list[tuple[int, str, float]] = field(default_factory=list)  # chunk, label, time
    megabytes: list[float] = field(default_factory=list)  # after each tenth of the time
    killed: float = 0.0
    model: dict = field(default_factory=dict)  # as it was on disk then


def stream(
    amplifier: Amplifier,
    config: dict,
    seconds: float,
    labels: tuple[str, ...] = ("stimulus",),
    relay: bool = False,
    settle: float = 3.0,
    flags: tuple[str, ...] = (),
    before: Callable[[Bench], None] | None = None,
) -> Run:
    """Stream in real time to the service, time its messages, and at last kill it.

    `before` may begin the session, which is then resumed. The `relay` gets the same chunks half
    a chunk later, so that both meet the same machine.
    """
    run, size, frames = Run(), round(CHUNK * amplifier.rate), []
    name = amplifier.described.name
    with (
        Bench(config | {"signal": {"name": name}}) as bench,
        zmq.Context() as context,
        context.socket(zmq.SUB) as socket,
    ):
        if before:
            before(bench)
        now, markers = lsl().local_clock, text_outlet(f"{name}-markers", "Markers")
        outlets = [(signal_outlet(amplifier.described, Stream()), run.pushed, 0.0)]
        service = bench.serve(*flags)
        socket.connect(bench.address)
        if relay:
            copy = signal_outlet(replace(amplifier.described, name=f"{name}-copy"), Stream())
            outlets.append((copy, run.relayed, CHUNK / 2))
            bench.start("tools.service.relay", f"{name}-copy", bench.spare)
            socket.connect(bench.spare)
        for topic in _TOPICS if not relay else set(_TOPICS) - {"template"}:
            socket.subscribe(topic)
        assert all(outlet.wait_for_consumers(180) for outlet in (markers, *(o[0] for o in outlets)))
        zero = now() + 1.5
        for start in range(0, round((seconds + settle) * amplifier.rate), size):
            samples, end = amplifier.chunk(start, size), (start + size - 1) / amplifier.rate
            for when in amplifier.markers(start, size) if end < seconds else []:
                label = labels[len(run.markers) % len(labels)]
                markers.push_sample([label], zero + when + _OFF_GRID)
                run.markers.append((start // size, label, when + _OFF_GRID))
            for outlet, times, later in outlets:
                while (left := zero + end + later - now()) > 0:
                    if socket.poll(int(1000 * left + 0.5)):
                        header = socket.recv_multipart()[:2]
                        frames.append((now() - zero, *header))
                times.append(now() - zero)
                outlet.push_chunk(samples, zero + end)
            if end >= seconds * (len(run.megabytes) + 1) / 10:
                run.megabytes.append(psutil.Process(service.pid).memory_info().rss / 1e6)
        service.kill()
        run.killed = now() - zero
        service.wait()
        run.model = load_model(bench.out)
    for when, topic, encoded in frames:
        header = json.loads(encoded)
        run.heard[topic.decode()].append((when, header | {"time": header.get("time", zero) - zero}))
    return run


def _key(topic: str, fields: dict) -> tuple:
    about = fields["trial"] if topic in ("trial", "early") else round(fields["time"], 5)
    return topic, about, fields.get("channel")


def _due(amplifier: Amplifier, config: dict, run: Run) -> dict[tuple, int]:
    """Return the chunk that completes each message, from an engine that is given the same ones."""
    engine = Pipeline(config, amplifier.described.channels, amplifier.rate)
    size, due, markers = round(CHUNK * amplifier.rate), {}, defaultdict(list)
    for chunk, *marker in run.markers:
        markers[chunk].append(marker)
    for chunk in range(len(run.pushed)):
        for label, when in markers[chunk]:
            engine.push_marker(label, when)
        stamps = (chunk * size + np.arange(size)) / amplifier.rate
        for message in engine.push_samples(amplifier.chunk(chunk * size, size), stamps):
            if message.topic in ("onset", "detection", "trial", "score", "early"):
                fields = {name: getattr(message, name) for name in message.__struct_fields__}
                due[_key(message.topic, fields)] = chunk
    return due


def delays(amplifier: Amplifier, config: dict, run: Run, topic: str) -> list[float]:
    """Return the seconds from the last sample that each message needs, after the first 12 s."""
    due = _due(amplifier, config, run)
    return [
        when - run.pushed[due[_key(topic, header)]]
        for when, header in run.heard[topic]
        if header["time"] > 12
        and header.get("log_likelihood_ratio", 0) is not None
        and _key(topic, header) in due
    ]
