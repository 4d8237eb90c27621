"""A MATLAB file of epochs. It is known by a time axis that begins before 0 and ends after it."""

import re
from typing import Any

import mne
import numpy as np

from stream_realign._acquisition.channels.selection import unique_names
from stream_realign._adapters.files.matlab_events import texts_of
from stream_realign._arrays import Array
from stream_realign._errors import UserError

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
    """Return the largest array as `mne.Epochs`, if it lies along a time axis, and a note on it."""
    array = max(arrays, key=np.size, default=np.zeros(0))
    times = next((each for each in axes if _spans_zero(each) and len(each) in array.shape), None)
    if times is None:
        return None
    names = [each for each in names if len(set(each)) == len(each)]  # or they label trials
    lists = [texts_of(value) for name, value in loaded.items() if _LABELS.fullmatch(name)]
    lists = [each for each in lists if each not in names and all(each)]
    samples = _in_order(array, len(times), set(map(len, names)), set(map(len, lists)))
    if samples is None or np.ptp(times := _in_seconds(times, rate)) > _LONGEST:
        return None

    trials, width, _ = samples.shape
    channels = unique_names(next((n for n in names if len(n) == width), [""] * width), width)
    labels = next((each for each in lists if len(each) == trials), ["1"] * trials)
    codes = {label: code for code, label in enumerate(dict.fromkeys(labels), 1)}
    events = np.array([(i, 0, codes[label]) for i, label in enumerate(labels)])
    info = mne.create_info(channels, rate or (len(times) - 1) / np.ptp(times))
    epochs = mne.EpochsArray(samples, info, events, times[0], codes, verbose="error")
    return epochs, f"the file is read as {trials} epochs of {width} channel{'s' * (width > 1)}"


def _spans_zero(times: Array) -> bool:
    return len(times) >= 16 and times[0] < 0 < times[-1] and bool((np.diff(times) > 0).all())


def _in_seconds(times: Array, rate: float | None) -> Array:
    """The axis may be in seconds, milliseconds or samples."""
    if not rate:
        return times / 1000 if np.ptp(times) > _LONGEST else times
    step = float(np.ptp(times)) / (len(times) - 1)
    for per_second in (1, 1000, rate):
        if abs(step * rate / per_second - 1) < 0.02:
            return times / per_second
    raise UserError(
        f"The file's time axis has steps of {step:g}, which at {rate:g} Hz are neither seconds, "
        "milliseconds nor samples. Correct it, or give the rate as `signal.rate`."
    )


def _in_order(
    array: Array, length: int, channel_counts: set[int], trial_counts: set[int]
) -> Array | None:
    """Return (trials, channels, times), or None for an array that holds no trials.

    If no list of names or labels tells, the trials come last, as in EEGLAB, unless time does.
    """
    time_axis = array.shape.index(length)
    samples = np.moveaxis(array, time_axis, -1)
    if array.ndim == 2:
        is_one_epoch = len(samples) == 1 or len(samples) in channel_counts
        return None if is_one_epoch else samples[:, None]
    if array.ndim != 3:
        return None
    first, second = (
        (size in channel_counts) - (size in trial_counts) for size in samples.shape[:2]
    )
    are_channels_first = first > second if first != second else time_axis != 2
    return samples.swapaxes(0, 1) if are_channels_first else samples
