"""The responses to neighbouring markers, found by regression.

A condition's average is its own response, plus that of each neighbour at the neighbour's delay, as
often as there was one (Woldorff, 1993). Solving those equations together is the regression of Smith
and Kutas (2015). It is done on the differences between samples, which have no level to estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, ndimage, special

from stream_realign._arrays import Array
from stream_realign._base.raw_epoch import Neighbours
from stream_realign._base.state import Evidence, Stateful
from stream_realign._signal.kernel import dense, kernel
from stream_realign._signal.layout import Layout
from stream_realign._signal.resampling import lanczos

_FEWEST = 8  # trials of a condition
_BY_CHANCE = 1e-5  # at one sample: a response must show more surely somewhere, to be taken out
_MOST_TESTED = 32  # channels
_FLOOR = 1e-3  # of a channel's variance; a reference leaves one dimension empty
_SLOW = 6  # samples over which a slow wave's rise is measured
_EARLY_RIDGE = 0.005  # before the next marker usually comes
_LATE_RIDGE = 0.07  # after that, in the commonest condition
_LEAST_SHARE = 0.02  # of that ridge, in a rare one
_STEADY = 0.7  # the share of trials whose next marker comes at the same delay
_REACH = 3  # samples on each side, over which a delay between two samples is spread
_PAIRED_WITHIN = 0.15  # seconds from the usual delay
_ONE = np.ones((1, 1, 1), np.float32)  # a response of one sample, which counts a delay
_MOST_UNKNOWNS = 2000  # beyond which the conditions share one response


@dataclass(frozen=True)
class Pair:
    """Two conditions whose markers come together, such as a cue and its target.

    The regression would share any wave between them, so neither is taken out of the other.
    """

    condition: str
    neighbour: str
    delay: float  # seconds after the first's marker

    def holds(self, condition: str, neighbour: str, delay: float) -> bool:
        is_near = abs(delay - self.delay) <= _PAIRED_WITHIN
        return is_near and (condition, neighbour) == (self.condition, self.neighbour)


@dataclass(frozen=True)
class Responses:
    """What a marker of each condition adds to the signal."""

    conditions: list[str]
    first: int  # the sample, from the marker, at which they begin
    rate: float
    steps: Array  # (conditions, lags, channels): the differences between samples
    pairs: list[Pair] = field(default_factory=list)

    def of(self, condition: str, neighbours: Neighbours, first: int, length: int) -> Array | None:
        """Return what they add to an epoch that begins `first` samples after its marker."""
        known = [
            (delay, name)
            for delay, name in neighbours
            if name in self.conditions
            and not any(pair.holds(condition, name, delay) for pair in self.pairs)
        ]
        if not known:
            return None
        starts = np.array([delay * self.rate for delay, _ in known]) + (self.first - first)
        conditions = np.array([self.conditions.index(name) for _, name in known])
        steps = np.zeros((1, length, self.steps.shape[2]), np.float32)
        _add_delayed(self.steps, conditions, 0 * conditions, starts, steps)
        return np.cumsum(steps[0], axis=0)


class Overlap(Stateful):
    """The sums that the regression needs. An epoch is (time, channels), from its layout's lead."""

    _conditions: Evidence[list[str]]
    counts: Evidence[Array]  # (conditions,): of trials
    _sums: Evidence[Array]  # (conditions, lags, channels)
    _products: Evidence[Array]  # (2, tested, tested): of the rises over 1 and `_SLOW` samples
    _delays: Evidence[Array]  # (conditions, their neighbours' conditions, delays): how often

    def __init__(self, conditions: Sequence[str], layout: Layout, channels: int) -> None:
        self._wanted = list(conditions)
        self._rate = layout.rate
        begins = layout.first - layout.lead
        self._first = max(min(layout.first + layout.extent.start, 0), begins + 1)
        self._skipped = self._first - begins - 1
        self._lags = layout.first + layout.length - self._first
        self._begin(channels)

    def after_loading(self, same_session: bool) -> None:
        if self._conditions != self._wanted:  # the session goes on with other conditions
            self._begin(self._sums.shape[2])

    def _begin(self, channels: int) -> None:
        self._conditions = conditions = self._wanted
        self.counts = np.zeros(len(conditions), np.int64)
        self._sums = np.zeros((len(conditions), self._lags, channels), np.float32)
        self._tested = np.linspace(0, channels - 1, min(channels, _MOST_TESTED)).round().astype(int)
        self._products = np.zeros((2, len(self._tested), len(self._tested)))
        self._delays = np.zeros((len(conditions), len(conditions), 2 * self._lags + 1), np.float32)

    def add(self, condition: str, epoch: Array, neighbours: Neighbours) -> None:
        own = self._conditions.index(condition)
        self.counts[own] += 1
        samples = epoch[self._skipped :]
        self._sums[own] += samples[1:] - samples[:-1]
        tested = samples[1:, self._tested].astype(float)
        for apart, products in zip((1, _SLOW), self._products, strict=True):
            rises = tested[apart:] - tested[:-apart]
            products += rises.T @ rises
        known = [each for each in neighbours if each[1] in self._conditions]
        if known:
            theirs = np.array([self._conditions.index(name) for _, name in known])
            places = np.array([delay for delay, _ in known]) * self._rate + self._lags
            _add_delayed(
                _ONE,
                0 * theirs,
                theirs,
                places,
                self._delays[own].reshape(len(self._conditions), -1, 1),
            )

    def responds(self, condition: str) -> bool:
        """Return whether a condition's average rises or falls anywhere, by Hotelling's test."""
        own = self._conditions.index(condition)
        if self.counts[own] < _FEWEST or self._lags <= _SLOW:
            return False
        counts = np.maximum(self.counts, 1)[:, None, None]
        sums = np.cumsum(self._sums[..., self._tested], axis=1, dtype=float)
        for apart, products in zip((1, _SLOW), self._products, strict=True):
            rises = (sums[:, apart:] - sums[:, :-apart]) / np.sqrt(counts)
            rows = rises.reshape(-1, rises.shape[2])
            freedom = (self.counts.sum() - np.count_nonzero(self.counts)) * rises.shape[1]
            covariance = (products - rows.T @ rows) / freedom
            covariance += np.diag(_FLOOR * np.diag(products) / freedom + 1e-60)

            changes = rises[own] - np.median(rises[own], axis=0)  # a steady drift is no response
            squares = np.vecdot(changes, np.linalg.solve(covariance, changes.T).T)
            if squares.max() > special.chdtri(len(covariance), _BY_CHANCE):
                return True
        return False

    def steady_interval(self, condition: str) -> float | None:
        """Return the seconds after which a marker of the same condition nearly always follows."""
        if condition not in self._conditions:
            return None
        own = self._conditions.index(condition)
        following = np.convolve(self._delays[own, own, self._lags :], np.ones(3), "same")
        if self.counts[own] < _FEWEST or following.max() < _STEADY * self.counts[own]:
            return None
        near = int(np.argmax(following >= _STEADY * self.counts[own]))
        places = np.arange(max(near - 1, 0), min(near + 3, len(following)))
        weights = self._delays[own, own, self._lags + places]
        return float(np.average(places, weights=weights)) / self._rate

    def responses(self) -> Responses | None:
        """Return those of the conditions that have one and are someone's neighbours."""
        overlapping = np.abs(self._delays).sum(axis=(0, 2)) + np.abs(self._delays).sum(axis=(1, 2))
        used = [
            number
            for number, name in enumerate(self._conditions)
            if overlapping[number] and self.responds(name)
        ]
        if not used:
            return None
        counts = self.counts[used]
        sums = self._sums[used]
        names = [self._conditions[number] for number in used]
        delays = self._delays[np.ix_(used, used)]
        pairs = self._pairs(names, counts, delays)
        for pair in pairs:
            is_near = np.abs(self._times - pair.delay) <= _PAIRED_WITHIN
            delays[names.index(pair.condition), names.index(pair.neighbour), is_near] = 0
        if len(used) * self._lags > _MOST_UNKNOWNS:
            shared = self._solved(
                counts.sum()[None], sums.sum(0)[None], delays.sum((0, 1))[None, None]
            )
            steps = np.repeat(shared, len(used), axis=0)
        else:
            steps = self._solved(counts, sums, delays)
        return Responses(names, self._first, self._rate, steps, pairs)

    @property
    def _times(self) -> Array:
        return np.arange(-self._lags, self._lags + 1) / self._rate

    def _pairs(self, names: list[str], counts: Array, delays: Array) -> list[Pair]:
        """Find the conditions whose markers come one for one, where their own do not come."""
        near = 2 * round(_PAIRED_WITHIN * self._rate) + 1
        totals = ndimage.uniform_filter1d(delays, near, axis=2, mode="constant") * near
        of_both = totals / np.maximum.outer(counts, counts)[..., None]
        of_its_own = np.einsum("ccd->cd", of_both)[:, None]
        is_paired = (of_both >= _STEADY) & (of_its_own < 1 - _STEADY)

        pairs = []
        for own, other in np.argwhere(is_paired.any(axis=2)):
            stretches = ndimage.find_objects(ndimage.label(is_paired[own, other])[0])
            for (rows,) in stretches:
                around = slice(max(rows.start - near // 2, 0), rows.stop + near // 2)
                delay = np.average(self._times[around], weights=delays[own, other, around])
                pairs.append(Pair(names[own], names[other], float(delay)))
        return pairs

    def _solved(self, counts: Array, sums: Array, delays: Array) -> Array:
        """Solve the equations of the averages, with a ridge.

        At a fixed interval, a late response to one marker is the same as an early response to the
        next. The ridge is greater for the late one, so the early one is taken. And a wave that
        follows a rare marker among common ones is its own, so a rare one's ridge is less.
        """
        lags = self._lags
        shares = delays / counts[:, None, None]
        apart = lags + np.subtract.outer(np.arange(lags), np.arange(lags))
        mixing = shares[:, :, apart].transpose(0, 2, 1, 3).reshape(len(counts) * lags, -1)
        mixing = mixing + np.eye(len(mixing))

        followers = np.maximum.accumulate(np.cumsum(delays[:, :, lags:].sum(axis=(0, 1))))
        usual_interval = np.searchsorted(followers, counts.sum() / 2)
        is_late = np.arange(lags) > usual_interval + 1
        ridges = np.where(is_late, _LATE_RIDGE**2 + 1 / counts.sum(), _EARLY_RIDGE**2)
        of_its_own = np.einsum("ccd->c", delays) / (delays.sum(axis=(1, 2)) + 1e-9) + _LEAST_SHARE
        ridges = np.outer(of_its_own / of_its_own.max(), np.sqrt(ridges)) ** 2

        averages = (sums / counts[:, None, None]).reshape(len(mixing), -1)
        gram = mixing.T @ mixing + np.diag(ridges.ravel())
        solved = linalg.cho_solve(linalg.cho_factor(gram), mixing.T @ averages)
        return np.ascontiguousarray(solved.reshape(sums.shape), np.float32)


def _add_delayed(
    responses: Array, sources: Array, targets: Array, starts: Array, out: Array
) -> None:
    """Add each of some `responses` to its row of `out`, from a start between two samples on."""
    firsts = np.floor(starts).astype(np.int64) - _REACH + 1
    taps = lanczos(firsts[:, None] + np.arange(2 * _REACH) - starts[:, None])
    _add_filtered(dense(responses), sources, targets, firsts, dense(taps), out)


@kernel(fastmath=True)
def _add_filtered(
    responses: Array, sources: Array, targets: Array, firsts: Array, taps: Array, out: Array
) -> None:
    for i in range(len(firsts)):
        response = responses[sources[i]]
        target = out[targets[i]]
        for k in range(taps.shape[1]):
            start = firsts[i] + k
            for t in range(max(start, 0), min(start + len(response), len(target))):
                for c in range(target.shape[1]):
                    target[t, c] += taps[i, k] * response[t - start, c]
