"""A simulated person at a row and column speller."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from stream_realign._arrays import Array
from stream_realign._simulation import evoked
from stream_realign._simulation.evoked import bump
from stream_realign._simulation.session import START, Session

GRID = "ABCDEFGHIJKLMNOPQRSTUVWXYZ123456789_"
FLASHES = [f"{kind} {n}" for kind in ("row", "column") for n in range(1, 7)]
PAUSE = 2.0  # seconds between letters
CONFIG: dict[str, Any] = {
    "conditions": {"target": ["* target"], "other": ["* other"]},
    "align": {"components": {"p3": {"window": [0.05, 0.7], "max_shift": 0.15}}},
    "classify": {"target": "target", "other": "other", "unknown": ["row *", "column *"]},
}
_PEAK = 0.35
_PER_LETTER = 120  # flashes
_TEXT = "BRAINWAVES"


def lit(flash: str) -> Array:
    """Return which letters of `GRID` a flash such as `row 2` lights."""
    kind, number = flash.split()[:2]
    rows, columns = np.divmod(np.arange(len(GRID)), 6)
    return np.asarray((rows if kind == "row" else columns) == int(number) - 1)


SHOWN = {flash: list(compress(GRID, lit(flash))) for flash in FLASHES}


class Participant:
    """Background EEG, to which each flash adds a visual response and each target a P300 too.

    `snr` is the P300's peak over the noise's SD, and `jitter` the SD of its latency.
    """

    def __init__(
        self, channels: int, seconds: float, rate: float, snr: float, jitter: float, seed: int
    ) -> None:
        stretches = math.ceil(seconds / 0.9)
        background = evoked.eeg(channels, stretches, seed, snr=0, rate=rate, spacing=1).recording
        rows = slice(round(seconds * rate))
        self.recording = replace(
            background,
            samples=background.samples[rows],
            stamps=background.stamps[rows],
            markers=[],
            name="speller",
        )
        place = np.linspace(0, 1, channels) if channels > 1 else np.array([0.7])
        parietal = bump(place, 0.6, 0.12)
        self._visual, self._p300 = 4 * bump(place, 1, 0.25), 10 * snr * parietal / parietal.max()
        self._jitter, self._rng = jitter, np.random.default_rng([seed, 1])

    def flashes(self) -> Iterator[str]:
        """Yield every row and column in a random order, again and again."""
        while True:
            yield from map(str, self._rng.permutation(FLASHES))

    def see(self, time: float, target: bool) -> tuple[float, float]:
        """Add the responses to a flash `time` seconds in. Return the P300's latency and size."""
        self._add(lambda t: bump(t, 0.1, 0.02) - bump(t, 0.17, 0.03), time, self._visual)
        if not target:
            return math.nan, 0.0
        shift = self._jitter * float(np.clip(self._rng.normal(), -2.5, 2.5))
        size = float(self._rng.lognormal(-0.02, 0.2))
        self._add(lambda t: bump(t, _PEAK + shift, 0.05), time, size * self._p300)
        return _PEAK + shift, size

    def _add(self, shape: evoked.Waveform, time: float, pattern: Array) -> None:
        samples, rate = self.recording.samples, self.recording.rate
        evoked.add_responses(samples, rate, shape, np.array([time]), np.ones(1), pattern)


def speller(
    channels: int = 16,
    trials: int = 1200,
    seed: int = 0,
    *,
    snr: float = 1.5,
    rate: float = 250.0,
    spacing: float = 0.176,
    jitter: float = 0.03,
    labelled: float = 0.5,
    pause: float = PAUSE,
) -> Session:
    """A speller with 120 flashes a letter, `trials` in all: BRAIN is copied, and WAVES is spelled.

    The first markers, a share `labelled`, read `row 2 target` or `row 2 other`; the rest, `row 2`.
    """
    numbers = np.arange(trials)
    times = PAUSE + spacing * numbers + pause * (numbers // _PER_LETTER)
    person = Participant(channels, times[-1] + PAUSE, rate, snr, jitter, seed)
    markers, truth = [], []
    for number, (time, flash) in enumerate(zip(times.tolist(), person.flashes(), strict=False)):
        target = bool(lit(flash)[GRID.index(_TEXT[number // _PER_LETTER % len(_TEXT)])])
        ending = (" target" if target else " other") if number < labelled * trials else ""
        markers.append((START + time, flash + ending))
        truth.append(person.see(time, target))
    latencies, sizes = np.transpose(truth)
    recording = replace(person.recording, markers=markers)
    return Session(recording, CONFIG, {"p3": latencies}, {"p3": sizes})
