"""Getting the process ready for real time."""

import gc
import sys
from typing import Any

import msgspec
import numpy as np
from threadpoolctl import threadpool_limits

from stream_realign._core.pipeline import Pipeline
from stream_realign._core.playback import play
from stream_realign._latency.neighbours import Responses
from stream_realign._signal.whitening import MAX_FULL, fit_whitener
from stream_realign._simulation.session import make_recording
from stream_realign.config import Component, Config, Onsets
from stream_realign.estimators._bayes import guide

_SWITCH_INTERVAL = 0.0001  # seconds that learning may keep the interpreter from the samples
_compiled: set[bytes] = set()  # the tiny sessions that this process has run


def compile_kernels(config: Config) -> None:
    """Run a tiny session with the config's methods, so that no trial waits for the compiler."""
    align, onsets = config.align, config.onsets
    if align:
        windows = {
            "a": Component(window=(0, 0.1), max_shift=0.02),
            "b": Component(window=(0.1, 0.2), max_shift=0.02),
        }
        plain: dict[str, Any] = {"rate": None, "tune": False, "discover": False, "contrasts": []}
        align = msgspec.structs.replace(align, components=windows, calibration=3, **plain)
    if onsets:
        onsets = Onsets(baseline=(-0.1, 0), task=(0, 0.2), phase_band=onsets.phase_band and (8, 30))
    noise = np.random.default_rng(0).standard_normal((3000, MAX_FULL + 1))
    samples = noise[:, :2].copy()
    samples[(np.arange(3000) - 25) % 250 < 40, 0] *= 10  # bursts, so that a response is fitted
    recording = make_recording(samples, 500, 0.5 + 0.5 * np.arange(10), "warm-up")
    tiny = Config(conditions={"stimulus": ["stimulus"]}, align=align, onsets=onsets)
    if (settings := msgspec.json.encode(tiny)) in _compiled:
        return
    gc.disable()  # the compiler makes many objects, and collecting would take a tenth of its time
    try:
        list(play(Pipeline(tiny, recording.channels, recording.rate), recording))
        if align:  # so many channels are whitened in another way
            fit_whitener([(0, noise[:100])])
            _compile_for_parts()
        _compiled.add(settings)
    finally:
        gc.enable()


def _compile_for_parts() -> None:
    """Only some responses have parts, and only some epochs have neighbours."""
    ones = np.ones((1, 3, 3), np.float32)
    guide.of_the_sum(ones[0], ones[0])
    Responses(["a"], 0, 1.0, ones).of("a", ((0.0, "a"),), 0, 3)


def one_blas_thread() -> None:
    """More threads would spin on the cores that the stream needs, and sum in another order."""
    threadpool_limits(1)


def favour_latency() -> None:
    """Hand the interpreter over quickly, and spare the collector everything loaded so far."""
    sys.setswitchinterval(_SWITCH_INTERVAL)
    gc.collect()
    gc.freeze()
