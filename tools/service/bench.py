"""What the live benchmarks share: a private LSL session, processes, and a simulated amplifier."""

import os
import socket
import subprocess
import sys
import tempfile
import uuid
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from stream_realign import Subscriber
from stream_realign._adapters.lsl.library import local_config
from stream_realign._recording import Recording
from stream_realign._simulation import ecog, evoked
from stream_realign._simulation.session import make_recording


class Bench(ExitStack):
    """A folder and ports. The first one fixes the LSL session of this process and its children."""

    _session = f"tools-{uuid.uuid4().hex}"

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        (self.folder / "lsl_api.cfg").write_text(local_config(self._session))
        os.environ["LSLAPICFG"] = str(self.folder / "lsl_api.cfg")
        with ExitStack() as held:
            free = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(3)]
            self.address, self.control, self.spare = (
                f"tcp://127.0.0.1:{each.getsockname()[1]}" for each in free
            )
        self.config, self.out = self.folder / "config.yaml", self.folder / "out"
        self.config.write_text(
            yaml.safe_dump(config | {"publish": {"address": self.address, "control": self.control}})
        )

    def start(
        self, module: str, *arguments: object, stdout: Any = subprocess.DEVNULL
    ) -> subprocess.Popen:
        process = subprocess.Popen(
            [sys.executable, "-m", module, *map(str, arguments)], stdout=stdout
        )
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def serve(self, *flags: str) -> subprocess.Popen:
        where = "--resume" if self.out.exists() else "--out"
        return self.start("stream_realign", "run", "--config", self.config, where, self.out, *flags)

    def wait_for(self, warning: str) -> None:
        """Wait until the service's status has a warning with these words."""
        with Subscriber(self.address, ["status"]) as statuses:
            next(status for status in statuses if warning in " ".join(status.warnings))


class Amplifier:
    """An endless signal: a 30 s loop of responses and bursts, under a longer loop of noise."""

    def __init__(self, channels: int, rate: float, spacing: float) -> None:
        rng, length = np.random.default_rng(0), round(30 * rate)
        self.rate, self.spacing = rate, spacing
        self._noise = rng.standard_normal((length + round(1.37 * rate), channels), np.float32)
        active, events = min(channels, 20), np.arange(0, 30, spacing)
        series = np.zeros((length, active))
        for c in range(active):
            carrier = rng.standard_normal(length)
            series[:, c] = -carrier
            ecog.add_bursts(rng, carrier, rate, events + 0.1 + 0.015 * c, 4)
            series[:, c] += carrier
        starts = events + 0.15 + rng.normal(0, 0.05, len(events))
        evoked.add_responses(
            series, rate, evoked.SHAPES["bi"], starts, np.full(len(events), 0.3), np.ones(active)
        )
        self._responses = series.astype(np.float32)
        self.described: Recording = replace(
            make_recording(self._noise[:1], rate, events[:0], "bench"), name=uuid.uuid4().hex
        )

    def chunk(self, start: int, count: int) -> np.ndarray:
        rows = np.arange(start, start + count)
        samples = self._noise.take(rows, axis=0, mode="wrap")
        samples[:, : self._responses.shape[1]] += self._responses.take(rows, axis=0, mode="wrap")
        return samples

    def markers(self, start: int, count: int) -> list[float]:
        """Return the markers' times, in seconds from the first sample, among these samples."""
        first, stop = (
            int(np.ceil(row / self.rate / self.spacing - 1e-9)) for row in (start, start + count)
        )
        return [k * self.spacing for k in range(first, stop) if k * self.spacing >= 2]


def bench_config(align: bool, onsets: bool, window: float = 1.5) -> dict[str, Any]:
    config: dict[str, Any] = {"conditions": {"stimulus": ["stimulus"]}}
    if align:
        config["align"] = {"components": {"p3": {"window": [0.1, 0.7], "max_shift": 0.2}}}
    if onsets:
        config["onsets"] = {"mains": 60, "baseline": [-window, 0], "task": [0, window]}
    return config
