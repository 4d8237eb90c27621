"""What the final analysis does about an electrode that had no signal in the first trials.

Usually it is predicted from the others in those trials. But if it has nearly all of the response,
they hold none, and would only dilute the rest.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from stream_realign._arrays import Array
from stream_realign._latency.kept import Stored
from stream_realign._latency.population import FEWEST
from stream_realign._validation import listing

_MOST_READ = 100  # trials
_SURE = 4.5  # standard errors of the average, somewhere in the windows
_NEARLY_ALL = 4.0  # times the evidence that all trials have without it


class Chosen(NamedTuple):
    """The trials to analyse."""

    epochs: Sequence[Stored]
    note: str | None = None  # only if an electrode came late


def with_their_channels(epochs: Sequence[Stored]) -> Chosen:
    late = _flat(epochs[0]) & ~_flat(epochs[-1])
    if not late.any():
        return Chosen(epochs)
    first = next(i for i, epoch in enumerate(epochs) if not _flat(epoch)[late].any())
    names = listing(compress(epochs[-1].series.channels, late))
    lacking = f"the first {first} trials lack {names}"
    complete = epochs[first:]
    if len(complete) >= FEWEST:
        squares = _squared_t(complete[:_MOST_READ])
        evidence = np.maximum(squares.mean(axis=0) - 1, 0)
        with_it = len(complete) * evidence.sum()
        without_it = len(epochs) * evidence[~late].sum()
        if squares[:, late].max() > _SURE**2 and with_it > _NEARLY_ALL * without_it:
            return Chosen(complete, f"{lacking}, where the response is, and are left out")
    return Chosen(epochs, f"{lacking}, which is predicted from the other channels there")


def _flat(epoch: Stored) -> Array:
    return np.asarray(np.ptp(epoch.load().samples, axis=0) == 0)


def _squared_t(epochs: Sequence[Stored]) -> Array:
    """Return that of the plain average within the windows, (time, channels)."""
    layout = epochs[-1].series.layout
    samples = np.array([epoch.load().samples[layout.lead :][layout.extent] for epoch in epochs])
    variance = samples.var(axis=0, ddof=1, dtype=float).mean(axis=0)
    return np.asarray(len(samples) * np.square(samples.mean(axis=0)) / (variance + 1e-60))
