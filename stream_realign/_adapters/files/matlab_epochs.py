"""A MATLAB file of epochs. It is known by a time axis that begins before 0 and ends after it."""

import re
from typing import Any

import mne
import numpy as np

from stream_realign._acquisition.channels.selection import unique_names
from stream_realign._adapters.files.matlab_events import texts_of
from stream_realign._arrays import Array

_LABELS = re.compile(
    r"y|labels?|codes?|cond(itions?)?|class(es)?|types?|events?|trig(gers?)?", re.I
)
_LONGEST = 30.0  # seconds: a longer axis is in milliseconds, or else that of a continuous signal


def as_epochs(
    loaded: dict[str, Any],
    arrays: list[Array],
    axes: list[Array],
    rate: float | None,
    names: list[list[str]],
) -> tuple[Any, str] | None:
    """Return the largest array along a time axis as `mne.Epochs`, and how it was understood."""
    found = [(a, t) for a in arrays for t in axes if _spans_zero(t) and len(t) in a.shape]
    if not found:
        return None
    array, times = max(found, key=lambda pair: pair[0].size)
    step = float(np.ptp(times)) / (len(times) - 1)
    is_in_ms = step * rate > 30 if rate else np.ptp(times) > _LONGEST
    times = times / 1000 if is_in_ms else times
    counts = [len(each) for each in names]
    if np.ptp(times) > _LONGEST or (samples := _in_order(array, len(times), counts)) is None:
        return None

    trials, width, _ = samples.shape
    channels = unique_names(next((n for n in names if len(n) == width), [""] * width), width)
    lists = (texts_of(value) for name, value in loaded.items() if _LABELS.fullmatch(name))
    labels = next((each for each in lists if len(each) == trials and all(each)), ["1"] * trials)
    codes = {label: code for code, label in enumerate(dict.fromkeys(labels), 1)}
    events = np.array([(i, 0, codes[label]) for i, label in enumerate(labels)])
    info = mne.create_info(channels, rate or (len(times) - 1) / np.ptp(times))
    epochs = mne.EpochsArray(samples, info, events, times[0], codes, verbose="error")
    return epochs, f"the file is read as {trials} epochs of {width} channel{'s' * (width > 1)}"


def _spans_zero(times: Array) -> bool:
    return len(times) >= 16 and times[0] < 0 < times[-1] and bool((np.diff(times) > 0).all())


def _in_order(array: Array, length: int, channel_counts: list[int]) -> Array | None:
    """Return (trials, channels, times), or None for an array that holds no trials.

    If no list of names tells, the trials come last, as in EEGLAB, unless time does, as in MNE.
    """
    time_axis = array.shape.index(length)
    samples = np.moveaxis(array, time_axis, -1)
    if array.ndim == 2:
        is_one_epoch = len(samples) == 1 or len(samples) in channel_counts
        return None if is_one_epoch else samples[:, None]
    if array.ndim != 3:
        return None
    named = [size in channel_counts for size in samples.shape[:2]]
    are_channels_first = named[0] if named[0] != named[1] else time_axis != 2
    return samples.swapaxes(0, 1) if are_channels_first else samples
