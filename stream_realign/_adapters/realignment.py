"""`realign`: the estimators for MNE epochs or arrays that are already in hand."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stream_realign._arrays import Array
from stream_realign._engine.latency.batch import Fit, fit_epochs
from stream_realign._errors import UserError
from stream_realign._validation import convert
from stream_realign.config import Align


@dataclass(frozen=True)
class Realignment(Fit):
    """What `realign` found."""


def realign(
    epochs: Any,
    window: tuple[float, float] | None = None,
    max_shift: float | None = None,
    *,
    sfreq: float | None = None,
    tmin: float = 0.0,
    test: bool = True,
    **align: Any,
) -> Realignment:
    """Estimate every trial's latency in `mne.Epochs`, or in an array (trials, [channels,] times).

    An array needs `sfreq` and `tmin`, the time of its first sample. Give `window` and `max_shift`
    for one component, or `components` as in a config. Any other key of a config's `align` section,
    such as `method` or `tune`, is a keyword too.

    >>> result = realign(epochs, window=(0.1, 0.7), max_shift=0.2)  # doctest: +SKIP
    >>> result.latencies[:, 0], result.verdict  # doctest: +SKIP
    """
    if window is not None or "components" not in align:
        align["components"] = {"response": {"window": window, "max_shift": max_shift}}
    settings = convert(align, Align, "align")
    if settings.feature != "potential":
        raise UserError("realign aligns the samples that it is given: pass it the envelope itself.")
    samples, sfreq, tmin = _samples(epochs, sfreq, tmin)
    names = [f"ch{c + 1}" for c in range(samples.shape[2])]
    fit = fit_epochs(samples, sfreq, tmin, settings, test, names, ["all"] * len(samples))
    return Realignment(**vars(fit))


def _samples(epochs: Any, sfreq: float | None, tmin: float) -> tuple[Array, float, float]:
    """Return (trials, time, channels), the sampling rate and the first sample's time."""
    if hasattr(epochs, "get_data"):
        epochs, sfreq, tmin = epochs.get_data(picks="data"), epochs.info["sfreq"], epochs.tmin
    if not sfreq or sfreq <= 0:
        raise UserError("An array of epochs needs `sfreq`, its sampling rate in Hz, and `tmin`.")
    samples = np.asarray(epochs, np.float32)
    if samples.ndim not in (2, 3) or len(samples) < 3 or not samples.size:
        raise UserError(
            "Epochs must have the shape (trials, channels, times) or (trials, times), "
            f"with 3 trials or more, not {samples.shape}."
        )
    samples = samples.reshape(len(samples), -1, samples.shape[-1]).mT
    if (broken := np.flatnonzero(~np.isfinite(samples).all(axis=(1, 2)))).size:
        raise UserError(f"The epochs {broken[:20].tolist()} hold NaN or infinity: drop them first.")
    return np.ascontiguousarray(samples), float(sfreq), float(tmin)
