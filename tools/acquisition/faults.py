"""What labs ordinarily do to a signal. Each returns the session, and the trials that it touches."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from stream_realign._arrays import Array
from stream_realign._simulation.evoked import SHAPES, add_responses
from stream_realign._simulation.session import Session

Faulty = tuple[Session, set[int]]
Rng = np.random.Generator
_REACH = (-0.3, 0.8)  # of the standard simulation's window, at any shift


def _changed(session: Session, spoiled: Array | None = None, **fields: Any) -> Faulty:
    """Replace fields of the recording. `spoiled` marks the original samples that were harmed."""
    stamps = session.recording.stamps[spoiled] if spoiled is not None else np.zeros(0)
    slack = 2 / session.recording.rate
    touched = {
        number
        for number, (time, _) in enumerate(session.recording.markers, 1)
        if np.any((time + _REACH[0] - slack <= stamps) & (stamps <= time + _REACH[1] + slack))
    }
    return replace(session, recording=replace(session.recording, **fields)), touched


def _spells(session: Session, rng: Rng, seconds: float) -> Array:
    """Mark stretches of so many seconds at random times, one for every five trials."""
    recording = session.recording
    marked = np.zeros(len(recording.stamps), bool)
    for start in rng.integers(len(marked), size=len(recording.markers) // 5):
        marked[start : start + round(seconds * recording.rate)] = True
    return marked


def _wrong_rate(session: Session, rng: Rng) -> Faulty:
    recording = session.recording
    markers = [(time / 1.002, label) for time, label in recording.markers]
    return _changed(session, stamps=recording.stamps / 1.002, markers=markers)


def _stamp_noise(session: Session, rng: Rng) -> Faulty:
    stamps = session.recording.stamps
    return _changed(session, stamps=stamps + rng.normal(0, 0.004, len(stamps)))


def _dropouts(session: Session, rng: Rng) -> Faulty:
    lost, recording = _spells(session, rng, 0.2), session.recording
    return _changed(session, lost, samples=recording.samples[~lost], stamps=recording.stamps[~lost])


def _nans(session: Session, rng: Rng) -> Faulty:
    lost = _spells(session, rng, 0.05)
    return _changed(
        session, lost, samples=np.where(lost[:, None], np.nan, session.recording.samples)
    )


def _flat_channel(session: Session, rng: Rng) -> Faulty:
    recording = session.recording
    samples = np.pad(recording.samples, ((0, 0), (0, 1)), constant_values=7)
    return _changed(session, samples=samples, channels=[*recording.channels, "flat"])


def _blinks(session: Session, rng: Rng) -> Faulty:
    recording = session.recording
    samples = recording.samples.copy()
    starts = np.array([time for time, _ in recording.markers[1:9:3]]) - recording.stamps[0]
    starts += rng.uniform(-0.2, 0.4, len(starts))
    add_responses(
        samples, recording.rate, SHAPES["mono"], starts, np.full(len(starts), 20), np.ones(1)
    )
    return _changed(session, (samples != recording.samples).any(axis=1), samples=samples)


FAULTS: dict[str, Callable[[Session, Rng], Faulty]] = {
    "a rate 0.2 % off": _wrong_rate,
    "4 ms of stamp noise": _stamp_noise,
    "200 ms dropouts": _dropouts,
    "NaNs": _nans,
    "a flat extra channel": _flat_channel,
    "blinks during calibration": _blinks,
    "a DC offset of 60,000": lambda s, _: _changed(s, samples=s.recording.samples + 60_000),
    "volts for microvolts": lambda s, _: _changed(s, samples=s.recording.samples * 1e-6),
}
