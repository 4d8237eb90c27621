"""Getting the process ready for real time."""

import gc
import sys
import time
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numba.core import event
from threadpoolctl import threadpool_limits

from stream_realign._engine.engine import Engine
from stream_realign._engine.playback import play
from stream_realign._simulation.session import make_recording
from stream_realign.config import Align, Component, Config, Onsets

_SWITCH_INTERVAL = 0.0001  # seconds that learning may keep the interpreter from the samples


class Progress(event.Listener):
    """While it is entered, `note` tells how far compiling has come, and `tell` hears each change.

    Nothing is said of kernels that are loaded from the cache.
    """

    def __init__(self, tell: Callable[[str], None] | None = None) -> None:
        self.note = ""
        self._tell, self._done, self._started = tell, 0, 0.0

    def __enter__(self) -> Self:
        event.register("numba:compile", self)
        return self

    def __exit__(self, *exception: object) -> None:
        event.unregister("numba:compile", self)
        self.note = ""

    def on_start(self, compiling: Any) -> None:
        if compiling.data["dispatcher"].py_func.__module__.startswith("stream_realign."):
            self._started = self._started or time.monotonic()
            self._done += 1
            self.note = (
                f"compiling for this machine, on the first run only: routine {self._done}, "
                f"{time.monotonic() - self._started:.0f} s so far"
            )
            if self._tell:
                self._tell(self.note)

    def on_end(self, compiling: Any) -> None:
        """Wait for the next."""


def compile_kernels(config: Config) -> None:
    """Run a tiny session with the config's methods, so that no trial waits for the compiler."""
    windows = {
        "a": Component(window=(0, 0.1), max_shift=0.02),
        "b": Component(window=(0.1, 0.2), max_shift=0.02),
    }
    align = config.align and Align(method=config.align.method, components=windows, calibration=3)
    onsets = config.onsets and Onsets(baseline=(-0.1, 0), task=(0, 0.2))
    samples = np.random.default_rng(0).standard_normal((3000, 2))
    recording = make_recording(samples, 500, 0.5 + 0.5 * np.arange(10), "warm-up")
    tiny = Config(conditions={"stimulus": ["stimulus"]}, align=align, onsets=onsets)
    list(play(Engine(tiny, recording.channels, recording.rate), recording))


def one_blas_thread() -> None:
    """More threads would spin on the cores that the stream needs, and sum in another order."""
    threadpool_limits(1)


def favour_latency() -> None:
    """Hand the interpreter over quickly, and spare the collector everything loaded so far."""
    sys.setswitchinterval(_SWITCH_INTERVAL)
    gc.collect()
    gc.freeze()
