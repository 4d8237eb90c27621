"""Small MNE recordings with a known response."""

import csv

import mne
import numpy as np
from scipy import signal

from stream_realign import Engine
from stream_realign._simulation.evoked import bump

RATE, NAMES = 128, ["Fz", "Cz", "Pz"]
TIMES = np.arange(RATE) / RATE
P3 = {"window": [0.1, 0.7], "max_shift": 0.2}


def p3(size=20, at=0.4, sd=0.06):
    return size * bump(TIMES, at, sd)


def recorded(waves, labels="go", seed=0, noise=5, drift=0):
    """Return a `Raw` in which each of the waves follows a marker, largest on Pz."""
    onsets = 2 + 1.5 * np.arange(len(waves))
    white = np.random.default_rng(seed).normal(size=(3, int((onsets[-1] + 3) * RATE)))
    samples = signal.lfilter([1], [1, -0.9], white)
    samples = noise * samples / samples.std() + drift * np.arange(white.shape[1]) / RATE
    for onset, wave in zip(onsets, waves, strict=True):
        samples[:, round(onset * RATE) :][:, :RATE] += np.outer([0.3, 0.6, 1], wave)
    raw = mne.io.RawArray(1e-6 * samples, mne.create_info(NAMES, RATE, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(onsets, 0, labels))


def cut(raw):
    return mne.Epochs(raw, tmin=-0.5, tmax=1, preload=True, verbose="error")


def streamed(raw, component=P3, **more):
    """Return what an `Engine` says of a `Raw`. Each label is a condition, and two are compared."""
    labels = sorted(set(raw.annotations.description))
    align = {"components": {"response": component}, "contrasts": [labels] * (len(labels) > 1)}
    config = {"conditions": {label: [label] for label in labels}, "align": align | more}
    engine = Engine(config, raw.ch_names, raw.info["sfreq"])
    for annotation in raw.annotations:
        engine.push_marker(annotation["description"], annotation["onset"])
    return engine.push_samples(1e6 * raw.get_data().T, raw.times) + engine.finish()


def table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))
