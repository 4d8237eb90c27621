"""One fit to all the trials of a finished session.

Memory is bounded: past some thousand trials, an even sample of them is fitted, and the others are
scored by that fit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from stream_realign._acquisition.epoch import repair_matrix
from stream_realign._arrays import Array, middle
from stream_realign._latency.cleaning import Surroundings
from stream_realign._latency.discovery import discover
from stream_realign._latency.kept import KeptEpoch, Series, Stored, needs_noise
from stream_realign._latency.origin import values_of
from stream_realign._latency.peaks import main_peaks, with_named_peaks
from stream_realign._latency.population import FEWEST, Fit, Sample
from stream_realign._latency.reference import Reference
from stream_realign._latency.response_test import steady_slope
from stream_realign._latency.trial_buffer import LONGEST_BLOCK
from stream_realign._signal.artefacts import ArtefactCriterion, channel_power
from stream_realign.config import Align
from stream_realign.estimators import _registry as registry
from stream_realign.estimators._interface import FOLDS, Estimates, Grouping, Trials
from stream_realign.estimators._noise import fit_with_noise

_FITTED = 200, 2000  # the fewest and the most trials that are fitted, if there are so many
_FITTED_VALUES = 8_000_000  # their samples, within those limits
_AT_ONCE = 100  # trials that are read together
_DRIFTING = 5.0  # standard errors of the trials' slope, and half as many in their baselines
_TO_REPAIR = 30  # epochs, from which a flat channel is predicted


class _Scored(NamedTuple):
    """Some of the kept trials, as the fit sees them."""

    rows: Array
    estimates: Estimates
    sample: Sample
    cleanness: Array
    gross: Array  # whether each has far more than the usual power


class FinalFit:
    """Fits when it is made. Its arrays begin with an axis of all the `kept` trials.

    The last of those gives the layout. With `align.discover`, a single window is searched.
    """

    def __init__(
        self, align: Align, kept: Sequence[Stored], surroundings: Surroundings | None = None
    ) -> None:
        self.align = align
        self.surroundings = surroundings or surroundings_of(align, kept)
        self.kept = kept
        self.series = kept[-1].series
        self.names = list(self.series.conditions)
        self.layout = with_named_peaks(self.series.layout, align, list(self.series.channels))
        self.conditions = np.array([self.names.index(each.condition) for each in kept])
        self.rows = _even_sample(self.conditions, self.series)  # those that are fitted

        loaded = [kept[row].load() for row in self.rows]
        absent = [each.absent for each in loaded]
        self.start = int(np.quantile(absent, 0.9, method="higher"))  # of the real samples
        wants_noise = needs_noise(len(kept), self.series)
        before = [each.before if wants_noise else each.before[:0] for each in loaded]
        self.whole = np.array([self._cleaned(each) for each in loaded])  # from the `lead` on
        self._taken_out = self._mean_taken_out(loaded)
        del loaded

        self._usual = _quiet_and_complete(self.whole)
        self.whole = self._repaired(self.whole)
        self.slope = self._drift()
        self.ramp = np.arange(self.whole.shape[1], dtype="f")[:, None] * self.slope
        self.whole = self._straightened(self.whole)

        self._fit(before)
        self._score_all()
        self._place_anchors()

    def as_fit(self, timing_sd: float) -> Fit:
        return Fit(
            names=self.names,
            pairs=self.align.contrasts,
            channels=list(self.series.channels),
            reference=self.reference.bayes,
            trials=self.trials,
            shifts=self.estimator.fitted.shifts,
            all_trials=lambda: self._sample,
            timing_sd=timing_sd,
            levels=self.levels(self.whole),
            plain=self.used[self.rows],
            taken_out=self._taken_out,
            intervals=self.surroundings.steady_intervals(self.names),
        )

    def epochs(self, rows: Array, cleaned: bool = True) -> Iterator[tuple[Array, Array]]:
        """Yield some of these rows at a time, with their samples from the layout's `lead` on."""
        for some in np.array_split(rows, -(-len(rows) // _AT_ONCE)) if len(rows) else ():
            loaded = [self.kept[row].load() for row in some]
            whole = np.array([self._cleaned(each) if cleaned else each.samples for each in loaded])
            yield some, self._straightened(self._repaired(whole))

    def levels(self, whole: Array) -> Array:
        """Return the mean in the baseline, (trials, channels)."""
        return np.asarray(whole[:, self.baseline].mean(axis=1))

    @property
    def baseline(self) -> slice:
        rows = self._before_the_response()
        return slice(rows.start, max(rows.stop, rows.start + 1))

    def _cleaned(self, epoch: KeptEpoch) -> Array:
        return self.surroundings.cleaning(epoch.recorded, self.layout)

    def _mean_taken_out(self, loaded: list[KeptEpoch]) -> Array | None:
        """Return what cleaning took from each condition's average, as `Fit` has it."""
        if not self.surroundings.cleaning:
            return None
        sums = np.zeros((len(self.names), *self.whole.shape[1:]), np.float32)
        for condition, epoch, cleaned in zip(
            self.conditions[self.rows], loaded, self.whole, strict=True
        ):
            sums[condition] += epoch.samples - cleaned
        counts = np.bincount(self.conditions[self.rows], minlength=len(sums))
        means = sums / np.maximum(counts, 1)[:, None, None]
        return np.asarray((means - self.levels(means)[:, None])[:, self.layout.lead :])

    def _before_the_response(self) -> slice:
        """The config's baseline, or the samples before the marker, or those before the windows."""
        layout = self.layout
        if layout.baseline:
            return layout.baseline_rows
        window = layout.lead + layout.extent.start
        stop = min(layout.lead - layout.first, window)
        return slice(self.start, stop if stop > self.start else window)

    def _repaired(self, whole: Array) -> Array:
        """Predict the channels that are flat in some trials only."""
        flat = np.ptp(whole, axis=1) == 0
        lacking = flat & self._usual.any(axis=(0, 1))
        for row in np.flatnonzero(lacking.any(axis=1) & ~flat.all(axis=1)):
            donors, matrix = repair_matrix(self._usual, flat[row])
            whole[row][:, flat[row]] = whole[row][:, donors] @ matrix
        return whole

    def _drift(self) -> Array:
        """Return each channel's slope, if the trials share one that began before the marker.

        Amplifiers without a high-pass filter drift, and a window's edge would pass for the peak.
        """
        whole = self.whole[:, self.start :]
        baseline = self.whole[:, self._before_the_response()]
        no_slope = np.zeros(whole.shape[2], np.float32)
        if baseline.shape[1] < 4:
            return no_slope
        slope = steady_slope(whole)
        overall, overall_error = _median_slope(whole)
        early, early_error = _median_slope(baseline)
        shared = np.median(np.abs(overall) / overall_error) > _DRIFTING
        began_before = np.median(np.sign(slope) * early / early_error) > _DRIFTING / 2
        suits_the_baseline = np.sum(slope * (2 * early - slope) / early_error**2) > 0
        return slope if shared and began_before and suits_the_baseline else no_slope

    def _straightened(self, whole: Array) -> Array:
        if not self.slope.any():
            return whole
        whole = whole - self.ramp
        return whole - middle(whole[:, self.start : self.layout.lead + self.layout.extent.start])

    def _fit(self, before: list[Array]) -> None:
        align = self.align
        epochs = np.ascontiguousarray(self.whole[:, self.layout.lead :])
        powers = channel_power(epochs)
        self._criterion = ArtefactCriterion.of(powers)
        trials = Trials(epochs, self._criterion.weights(powers))
        if align.discover and self.layout.windows[0].name in align.components:
            self.layout = discover(trials, self.layout)

        trials = replace(trials, _grouping=grouping(self.conditions[self.rows], len(self.names)))
        self.tuned = registry.tune(align, self.layout, trials) if registry.candidates(align) else {}
        self.estimator = registry.build(align, self.layout, self.tuned)
        trials = fit_with_noise(self.estimator, trials, before)
        self.reference = Reference(self.estimator, trials)
        clean = self.reference.bayes.cleanness() == 1  # a large response is no artefact
        self.trials = replace(trials, weights=np.where(clean, 1, trials.weights))

    def _score_all(self) -> None:
        """Find every trial's estimates, and its weight in the averages."""
        bayes = self.reference.bayes
        fitted = _Scored(
            rows=self.rows,
            estimates=self.estimator.fitted,
            sample=Sample.fitted(bayes, self.trials),
            cleanness=bayes.cleanness(),
            gross=self._gross(self.trials.epochs),
        )
        parts = [fitted, *self._score_the_rest()]

        order = np.argsort(np.concatenate([part.rows for part in parts]))
        cleanness = np.concatenate([part.cleanness for part in parts])[order]
        gross = np.concatenate([part.gross for part in parts])[order]
        self.used = ~gross | (cleanness > 0.5)  # the others are rejected as artefacts
        self.weights = self.used * (cleanness + 1e-12)

        fields: dict[str, Any] = {}
        for name, values in vars(fitted.estimates).items():
            if values is not None:
                fields[name] = np.concatenate([vars(p.estimates)[name] for p in parts])[order]
        self.estimates = Estimates(**fields)
        sample = Sample.joined([part.sample for part in parts])
        likelihoods = [each[order] for each in sample.likelihoods]
        self._sample = Sample(sample.conditions[order], sample.shifts[order], likelihoods)

    def _score_the_rest(self) -> Iterator[_Scored]:
        for condition in range(len(self.names)):
            rest = np.setdiff1d(np.flatnonzero(self.conditions == condition), self.rows)
            for rows, whole in self.epochs(rest):
                epochs = np.ascontiguousarray(whole[:, self.layout.lead :])
                judged, likelihoods, cleanness = self.reference.bayes.examine(epochs, condition)
                yield _Scored(
                    rows=rows,
                    estimates=self.estimator._estimate_in(epochs, condition),
                    sample=Sample(self.conditions[rows], judged.shifts, likelihoods),
                    cleanness=cleanness,
                    gross=self._gross(epochs),
                )

    def _place_anchors(self) -> None:
        rate = self.layout.rate
        peaks = main_peaks(self.reference.bayes, self.trials)
        lead = self.reference.lead(self.estimator, self.trials)
        self.anchors = np.array([peak.time for peak in peaks]) - lead / rate
        usual = np.average(self.estimates.shifts, axis=0, weights=self.weights)
        errors = np.transpose([peak.anchor_error for peak in peaks])
        self.values = values_of(self.estimates, usual, self.anchors + usual / rate, errors, rate)

    def _gross(self, epochs: Array) -> Array:
        return np.array([bool(self._criterion.excess(power)) for power in channel_power(epochs)])


def surroundings_of(align: Align, kept: Sequence[Stored]) -> Surroundings:
    """Learn the neighbours' responses and the eyes from epochs that share a time axis.

    A trial with far more than the usual power is left out, as it is while a session runs.
    """
    series = kept[-1].series
    layout = with_named_peaks(series.layout, align, list(series.channels))
    conditions = sorted({each.condition for each in kept})
    found = Surroundings(conditions, layout, series.channels, series.eog)
    if not (found.eyes.are_seen or any(each.neighbours for each in kept)):
        return found

    some = [
        kept[row].load().samples for row in np.linspace(0, len(kept) - 1, _AT_ONCE // 2, dtype=int)
    ]
    criterion = ArtefactCriterion.of(channel_power(np.array(some)))
    for epoch in (each.load() for each in kept):
        is_gross = bool(criterion.excess(channel_power(epoch.samples)))
        found.add(epoch.recorded, is_gross)
    found.refit()
    return found


def blocks(count: int) -> Array:
    """Number some trials' blocks. Neighbours share one if there are enough, as they may overlap."""
    size = min(max(count // (2 * FOLDS), 1), LONGEST_BLOCK)
    return np.arange(count, dtype=np.int64) // size


def grouping(conditions: Array, count: int) -> Grouping:
    """No trend is expected: it would be in every estimate, where a test would then find it."""
    folds = blocks(len(conditions)) % FOLDS
    return Grouping(np.ones(len(conditions)), folds, conditions, count, drifts=False)


def _even_sample(conditions: Array, series: Series) -> Array:
    """Return the trials to fit. A rare condition keeps all of its own."""
    values = (series.layout.length + series.layout.lead) * len(series.channels)
    room = int(np.clip(_FITTED_VALUES // values, *_FITTED))
    by_condition = [np.flatnonzero(conditions == each) for each in np.unique(conditions)]
    chosen: list[Array] = []
    for rows in sorted(by_condition, key=len):
        count = min(len(rows), room // (len(by_condition) - len(chosen)))
        chosen.append(rows[np.linspace(0, len(rows) - 1, count).round().astype(int)])
        room -= count
    return np.sort(np.concatenate(chosen))


def _quiet_and_complete(epochs: Array) -> Array:
    """Return some quiet epochs among those that have the most channels."""
    ranges = np.ptp(epochs, axis=1)
    alive = np.count_nonzero(ranges, axis=1)
    rows = np.flatnonzero(alive >= np.sort(alive)[-min(FEWEST, len(alive))])
    quiet = rows[np.argsort(ranges[rows].sum(axis=1), kind="stable")]
    return np.asarray(epochs[quiet[: min(2 * len(quiet) // 3 + 1, _TO_REPAIR)]])


def _median_slope(epochs: Array) -> tuple[Array, Array]:
    """Return each channel's median slope over the trials, and its standard error."""
    places = np.arange(epochs.shape[1]) - (epochs.shape[1] - 1) / 2
    slopes = (places / (places @ places)) @ epochs
    usual = np.median(slopes, axis=0)
    deviation = np.median(np.abs(slopes - usual), axis=0)
    return usual, 1.86 * deviation / np.sqrt(len(slopes)) + 1e-30
