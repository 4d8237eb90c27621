"""Choosing the components from the residual average (Truccolo et al., 2003, end of section 2.3)."""

from dataclasses import replace

import numpy as np
from scipy import special

from stream_realign._arrays import Array
from stream_realign._signal.layout import ComponentWindow, Layout
from stream_realign._signal.waveforms import ongoing_activity, weighted_sum
from stream_realign.estimators._dvca import Dvca
from stream_realign.estimators._interface import Trials
from stream_realign.estimators._series import smooth

_MOST = 4
_LEVEL = 0.02  # for the whole range and all channels; the paper's two SEs are for one sample
_EDGE = 0.1  # a segment ends where the fluctuation falls to this share of its height


def discover(trials: Trials, layout: Layout) -> Layout:
    """Split the layout's one window into components, numbered in order of time.

    The largest fluctuation of the average becomes a component, dVCA takes it out of every trial,
    and so on until the residual average stays inside its confidence band.
    """
    (whole,) = layout.windows
    free = np.zeros(layout.length, bool)
    free[whole.start : whole.stop] = True
    windows: list[ComponentWindow] = []
    trials = replace(trials, epochs=trials.epochs * layout.balance(trials.epochs), whitener=None)
    residual = trials.epochs
    while len(windows) < _MOST and (segment := _largest(residual, trials.weights, free, whole)):
        start, stop = segment
        free[start:stop] = False
        windows.append(
            ComponentWindow("", start, stop, min(whole.max_lag, max(1, (stop - start) // 2)))
        )
        model = Dvca(layout.with_windows(tuple(windows)))
        model.fit(trials)
        fitted = model.fitted
        residual = ongoing_activity(
            trials.epochs, model.template(trials), fitted.shifts, fitted.amplitudes
        )
    ordered = sorted(windows, key=lambda span: span.start) or [whole]
    named = [replace(span, name=f"{whole.name}{k}") for k, span in enumerate(ordered, 1)]
    return layout.with_windows(tuple(named))


def _largest(
    residual: Array, weights: Array, free: Array, whole: ComponentWindow
) -> tuple[int, int] | None:
    """Return the ends of the free segment around the largest significant fluctuation."""
    share = weights / weights.sum()
    smoothed = smooth(residual.mT, whole.width / 6).mT
    average = weighted_sum(share, smoothed).astype(np.float64)
    count = 1 / (share @ share)
    variance = np.tensordot(share, np.square(smoothed - average), 1) / max(count - 1, 1e-9)
    limit = -special.stdtrit(max(count - 1, 1), _LEVEL / 2 / (whole.width * average.shape[1]))
    heights = np.abs(average) * (free[:, None] & (np.square(average) > limit**2 * variance))
    while heights.any():
        top, channel = np.unravel_index(heights.argmax(), heights.shape)
        outside = np.flatnonzero(~free | (average[:, channel] / average[top, channel] < _EDGE))
        start, stop = outside[outside < top].max() + 1, outside[outside > top].min()
        if start < top < stop - 1:  # a peak of its own, not the flank of one already taken
            return int(start - free[start - 1]), int(stop + free[stop])
        heights[start:stop, channel] = 0
    return None
