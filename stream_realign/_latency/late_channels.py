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
    """Begin with the trial from which on there is the most evidence, if that is far more."""
    firsts = _first_good_trials(epochs)
    if not firsts.any():
        return Chosen(epochs)
    evidence = np.zeros(len(firsts))  # in one trial, by channel
    for first in np.unique(firsts[firsts <= len(epochs) - FEWEST]):
        read = epochs[first : first + _MOST_READ]
        squares = _squared_t(read)
        counts = (firsts == first) & ((first == 0) | (squares.max(axis=0) > _SURE**2))
        evidence[counts] = np.maximum(squares.mean(axis=0) - 1, 0)[counts] / len(read)

    def from_trial(first: int) -> float:
        return (len(epochs) - first) * float(evidence[firsts <= first].sum())

    channels = epochs[-1].series.channels
    best = max(np.unique(firsts).tolist(), key=from_trial)
    if best and from_trial(best) > _NEARLY_ALL * from_trial(0):
        names = listing(compress(channels, (firsts == best) & (evidence > 0)))
        note = f"the first {best} trials lack {names}, where the response is, and are left out"
        return Chosen(epochs[best:], note)
    names = listing(compress(channels, firsts > 0))
    note = f"up to {firsts.max()} trials at the start lack {names}, which the others predict there"
    return Chosen(epochs, note)


def _first_good_trials(epochs: Sequence[Stored]) -> Array:
    """Return each channel's. One that is flat to the end is not late, and gets 0."""
    waiting = _flat(epochs[0]) & ~_flat(epochs[-1])
    firsts = np.zeros(len(waiting), int)
    for epoch in epochs:
        if not waiting.any():
            break
        waiting &= _flat(epoch)
        firsts += waiting
    return firsts


def _flat(epoch: Stored) -> Array:
    return np.asarray(np.ptp(epoch.load().samples, axis=0) == 0)


def _squared_t(epochs: Sequence[Stored]) -> Array:
    """Return that of the plain average within the windows, (time, channels)."""
    layout = epochs[-1].series.layout
    samples = np.array([epoch.load().samples[layout.lead :][layout.extent] for epoch in epochs])
    variance = samples.var(axis=0, ddof=1, dtype=float).mean(axis=0)
    return np.asarray(len(samples) * np.square(samples.mean(axis=0)) / (variance + 1e-60))
