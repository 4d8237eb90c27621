"""Choosing the components from the residual average (Truccolo et al., 2003, end of section 2.3)."""

from dataclasses import replace

import numpy as np
from scipy import special

from stream_realign._algorithms.align.dvca import Dvca
from stream_realign._algorithms.align.estimator import Trials
from stream_realign._algorithms.align.layout import Layout, Span
from stream_realign._algorithms.align.series import smooth
from stream_realign._algorithms.align.waveforms import ongoing_activity, weighted_sum
from stream_realign._arrays import Array

_MOST = 4
_LEVEL = 0.02  # for the whole range and all channels; the paper's two SEs are for one sample
_EDGE = 0.1  # a segment ends where the fluctuation falls to this share of its height


def discover(trials: Trials, layout: Layout) -> Layout:
    """Split the layout's one window into components, numbered in order of time.

    The largest fluctuation of the average becomes a component, dVCA takes it out of every trial,
    and so on until the residual average stays inside its confidence band.
    """
    (whole,) = layout.spans
    free = np.zeros(layout.length, bool)
    free[whole.start : whole.stop] = True
    spans: list[Span] = []
    residual = trials.epochs
    while len(spans) < _MOST and (segment := _largest(residual, trials.weights, free, whole)):
        start, stop = segment
        free[start:stop] = False
        spans.append(Span("", start, stop, min(whole.reach, max(1, (stop - start) // 2))))
        model = Dvca(layout.with_spans(tuple(spans)))
        model.fit(trials)
        fitted = model.fitted
        residual = ongoing_activity(
            trials.epochs, model.template(trials), fitted.shifts, fitted.amplitudes
        )
    ordered = sorted(spans, key=lambda span: span.start) or [whole]
    named = [replace(span, name=f"{whole.name}{k}") for k, span in enumerate(ordered, 1)]
    return layout.with_spans(tuple(named))


def _largest(residual: Array, weights: Array, free: Array, whole: Span) -> tuple[int, int] | None:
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
