"""Joint maximum-likelihood delays (Kim et al., 2016), on the samples inside each trial's window.

With x common to all I trials, of covariance K, and white noise of variance v, the log of equation 3
is, up to terms that do not depend on the delays, the sum of y_i' A y_j over pairs i != j, plus a
term y_i' B y_i for each trial:

    A = K / (v (v + I K))        B = A - K / (v (v + K))

The sub-optimal criterion (equation 13) takes A as the identity and drops B.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from stream_realign._arrays import Array
from stream_realign._errors import UserError
from stream_realign._signal.kernel import compiled
from stream_realign._signal.lags import peak
from stream_realign._signal.layout import ComponentWindow
from stream_realign._signal.shrinkage import spectrum
from stream_realign.estimators._interface import Trials
from stream_realign.estimators._series import (
    SeriesEstimator,
    SeriesOptions,
    centring,
    windows,
)

_MAX_EXACT = 100_000_000  # combinations of delays
_MAX_AUTOMATIC = 3_000_000
_STARTS = 4


class JointMlOptions(SeriesOptions, frozen=True, kw_only=True):
    """`search: auto` is exact where that is quick, and coordinate ascent otherwise."""

    criterion: Literal["suboptimal", "optimal"] = "suboptimal"
    search: Literal["auto", "exact", "ascent"] = "auto"


@dataclass(frozen=True)
class _Criterion:
    level: float
    root: Array  # the square root of A
    own: Array  # B

    def terms(self, series: Array, span: ComponentWindow) -> tuple[Array, Array]:
        """Return features, (trials, lags, time), whose products are the pair terms; and B's."""
        views = np.ascontiguousarray(windows(series - self.level, span), np.float64)
        return views @ self.root, np.vecdot(views @ self.own, views)


class JointMl(SeriesEstimator):
    """Chooses all delays at once, with no template."""

    options_type = JointMlOptions
    default_smoothing = 0.0

    def _fit_series(self, series: Array, trials: Trials, k: int) -> tuple[Array, object]:
        span, weights = self.layout.windows[k], trials.weights.astype(np.float64)
        rows = np.arange(len(series))
        level = float(np.average(series.mean(axis=1), weights=weights))
        criterion = _Criterion(level, np.eye(span.width), np.zeros((span.width, span.width)))
        features, own = criterion.terms(series, span)
        lags = self._search(features, own, weights, span)
        if self.options.criterion == "optimal":
            criterion = _optimal(level, features[rows, lags], weights)
            features, own = criterion.terms(series, span)
            lags = self._search(features, own, weights, span)
        parts = weights[:, None] * features[rows, lags]
        total = parts.sum(axis=0)
        scores = 2 * np.einsum("nlt,nt->nl", features, total - parts) + own
        return peak(scores) - span.max_lag, (criterion, total)

    def _score(
        self, series: Array, model: tuple[_Criterion, Array], span: ComponentWindow
    ) -> Array:
        features, own = model[0].terms(series, span)
        return peak(2 * features @ model[1] + own) - span.max_lag

    def _search(self, features: Array, own: Array, weights: Array, span: ComponentWindow) -> Array:
        count, choices = own.shape
        features, own = features * weights[:, None, None], own * weights[:, None]
        if self.options.search == "exact":
            require_exact_size(count, span)
        quick = self.options.search == "auto" and choices**count <= _MAX_AUTOMATIC
        if quick or self.options.search == "exact":
            return _exhaustive(np.einsum("ilt,jmt->ijlm", features, features, order="C"), own)
        starts = [np.full(count, span.max_lag, np.int64)]
        for seed in np.argsort(-weights, kind="stable")[: _STARTS - 1]:
            lags = (features @ features[seed, span.max_lag]).argmax(axis=1)
            starts.append(lags - centring(lags - span.max_lag, weights, span.max_lag))
        heights = [_ascend(features, own, lags) for lags in starts]
        return starts[int(np.argmax(heights))]


def require_exact_size(trials: int, span: ComponentWindow) -> None:
    """Refuse an exact search that would not end."""
    choices = 2 * span.max_lag + 1
    most = int(np.log(_MAX_EXACT) / np.log(choices))
    if trials > most:
        raise UserError(
            f"An exact joint_ml search of {trials} trials with {choices} lags each has "
            f"{choices}^{trials} combinations; it can do {most} trials. "
            "Set `align.options.search` to `auto`, which uses coordinate ascent beyond that."
        )


def _optimal(level: float, aligned: Array, weights: Array) -> _Criterion:
    """Estimate v and a K of smooth spectrum from roughly aligned trials, (trials, time)."""
    share = weights / weights.sum()
    mean, count = share @ aligned, weights.sum()
    noise = share @ np.square(aligned - mean).mean(axis=1) / max(1 - share @ share, 1e-9) + 1e-9
    axes, power = spectrum(mean / np.sqrt(noise * (share @ share)))
    power *= noise * (share @ share)
    pair = power / (noise * (noise + count * power))
    own = pair - power / (noise * (noise + power))
    return _Criterion(level, axes * np.sqrt(pair), (axes * own) @ axes.T)


@compiled(fastmath=True)
def _ascend(features: Array, own: Array, lags: Array) -> float:
    """Move one delay at a time, in place, until none gains. Return the criterion."""
    total = np.zeros(features.shape[2])
    for i in range(len(lags)):
        total += features[i, lags[i]]
    for _ in range(50):
        moved = False
        for i in range(len(lags)):
            total -= features[i, lags[i]]
            best = np.argmax(2 * (features[i] @ total) + own[i])
            moved |= best != lags[i]
            lags[i] = best
            total += features[i, best]
        if not moved:
            break
    height = float(np.sum(total * total))
    for i in range(len(lags)):
        height += own[i, lags[i]] - float(np.sum(features[i, lags[i]] ** 2))
    return float(height)


@compiled(fastmath=True)
def _exhaustive(pairs: Array, own: Array) -> Array:
    """Try every combination of delays, given pair terms (trials, trials, lags, lags)."""
    count, choices = own.shape
    lags, best = np.zeros(count, np.int64), np.zeros(count, np.int64)
    partial: Array = np.zeros(count + 1)
    top, changed = -1e300, 0
    while changed >= 0:
        for i in range(changed, count):
            partial[i + 1] = partial[i] + own[i, lags[i]]
            for j in range(i):
                partial[i + 1] += 2 * pairs[j, i, lags[j], lags[i]]
        if partial[count] > top:
            top = float(partial[count])
            best[:] = lags
        changed = count - 1
        while changed >= 0 and lags[changed] == choices - 1:
            lags[changed] = 0
            changed -= 1
        if changed >= 0:
            lags[changed] += 1
    return best
