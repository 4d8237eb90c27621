"""The final analysis: one fit to all the trials of a finished session.

`analyze`, `run`, `report`, `Engine.finish`, `realign` and `Realigner` all come here. Memory is
bounded: past some thousand trials, an even sample of them is fitted, and the others are scored.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import msgspec
import numpy as np

from stream_realign._acquisition.epoch import repair_matrix
from stream_realign._arrays import Array, middle
from stream_realign._latency.discovery import discover
from stream_realign._latency.kept import Reread, Series, Stored, needs_noise
from stream_realign._latency.measures import (
    Averaging,
    add_measures,
    describe_difference,
    waveforms_differ,
)
from stream_realign._latency.origin import values_of
from stream_realign._latency.peaks import main_peaks, named_peaks
from stream_realign._latency.population import (
    Population,
    Sample,
    between_peaks,
    describe_population,
    withheld,
)
from stream_realign._latency.response_test import response_p_value, steady_slope
from stream_realign._latency.sequence import judge_all
from stream_realign._latency.trial_buffer import LONGEST_BLOCK
from stream_realign._latency.verdict import LEVEL, Reference, Tests, whitened_dtav
from stream_realign._signal.artefacts import ArtefactCriterion, channel_power
from stream_realign.config import Align
from stream_realign.estimators import _registry as registry
from stream_realign.estimators._interface import FOLDS, Estimates, Grouping, Trials
from stream_realign.estimators._noise import fit_with_noise
from stream_realign.messages import Contrast

FEWEST = 3  # trials
POOLED = "\0"  # in place of a condition's name: all of them
_FITTED, _FITTED_VALUES = (200, 2000), 8_000_000  # the trials that are fitted, and their samples
_AT_ONCE = 100  # trials that are read together
_SURELY = 1e-3  # a p-value for jitter that shows a response even where the average has none
_DRIFTING = 5.0  # standard errors of the trials' slope, and half as many in their baselines
_TO_REPAIR = 30  # epochs, from which a flat channel is predicted


@dataclass
class Findings:
    """What the tests and the whole session show."""

    shifted: bool = True  # whether realigning is expected to help
    fields: dict[str, dict[str, Any]] = field(default_factory=dict)  # of `quality`, by condition
    contrasts: list[Contrast] = field(default_factory=list)


class Final:
    """Fits when it is made. Arrays begin with an axis of all the `kept` trials.

    The last of those gives the layout. With `align.discover`, a single window is searched.
    """

    def __init__(self, align: Align, kept: Sequence[Stored]) -> None:
        self.align, self.kept, self.series = align, kept, kept[-1].series
        self.names, self.layout = list(self.series.conditions), self.series.layout
        self.conditions = np.array([self.names.index(each.condition) for each in kept])
        self.rows = _even_sample(self.conditions, self.series)  # those that are fitted
        loaded = [kept[row].load() for row in self.rows]
        self.start = int(np.quantile([each.absent for each in loaded], 0.9, method="higher"))
        self._whole = np.array([each.samples for each in loaded])
        before = [
            each.before[: None if needs_noise(len(kept), self.series) else 0] for each in loaded
        ]
        del loaded
        self._usual = _whole_epochs(self._whole)
        self._whole = self._repaired(self._whole)
        self.slope = self._drift()
        self.ramp = np.arange(self._whole.shape[1], dtype="f")[:, None] * self.slope
        self._whole = self._straightened(self._whole)
        self._fit(before)
        self._score_all()

    def epochs(self, rows: Array) -> Iterator[tuple[Array, Array]]:
        """Yield some of these rows at a time, with their samples from the layout's `lead` on."""
        for first in range(0, len(rows), _AT_ONCE):
            some = rows[first : first + _AT_ONCE]
            yield (
                some,
                self._straightened(
                    self._repaired(np.array([self.kept[r].load().samples for r in some]))
                ),
            )

    def levels(self, whole: Array) -> Array:
        """Return the mean before the marker, or else before the windows: (trials, channels)."""
        baseline = self._baseline()
        stop = baseline.stop if baseline.stop > self.start else self.start + 1
        return np.asarray(whole[:, self.start : stop].mean(axis=1))

    def findings(self, pooled: bool = False, expected: Array | None = None) -> Findings:
        """Test and describe each condition. If `pooled`, also all together, as `POOLED`.

        An `expected` waveform, fixed before the session, makes the test for a response keener.
        """
        bayes, gain, tests = self.reference.bayes, self.reference.gain, Tests()
        if any(window.max_lag for window in self.layout.windows):
            judged = list(judge_all(bayes, self.trials))
            tests.look_once(judged, _blocks(len(self.rows))[len(self.rows) - len(judged) :])
        masks = {name: self.trials._conditions == k for k, name in enumerate(self.names)}
        chances = {name: self._p_response(rows, expected) for name, rows in masks.items()}
        present = {name: p <= LEVEL for name, p in chances.items()}
        if not any(present.values()):
            everything, several = np.ones(len(self.rows), bool), len(self.names) > 1
            together = several and self._p_response(everything, expected) <= LEVEL
            if together or tests.p_value < _SURELY:
                present, chances = {n: bool(m.sum() >= FEWEST) for n, m in masks.items()}, {}
        aligned = tests.aligned(gain) and any(present.values())
        population = self._population(self.trials, self.names, tests.p_value, aligned)
        found = Findings(tests.favour_shifting(gain) and any(present.values()))
        found.contrasts, described = population.contrasts, population.fields
        if pooled and len(self.names) > 1:
            alone = replace(self.trials, _grouping=_grouping(0 * self.trials._conditions, 1))
            described[POOLED] = self._population(alone, [POOLED], tests.p_value, aligned).fields[
                POOLED
            ]
            present[POOLED] = any(present.values())
        dtav = whitened_dtav(bayes, self.estimator.fitted.shifts, self.trials)
        for name, responds in present.items():
            found.fields[name] = (described[name] if responds else {"warnings": []}) | {
                "response": "present" if responds else "not_found",
                "verdict": "aligned" if aligned and responds else "no_gain",
                "p_value": tests.p_value,
                "tested_at": int(self.used.sum()),
                "tested_dtav": dtav,
            }
            if LEVEL / 2 < chances.get(name, 0) <= 2 * LEVEL:
                found.fields[name]["warnings"].append(
                    f"the test for a response is borderline (p = {chances[name]:.2g}, where "
                    f"{LEVEL} decides), so other epochs or another model may change the answer"
                )
            if self.slope.any():
                found.fields[name]["warnings"].append(
                    "the signal drifts steadily, so a straight line was taken out of every trial"
                )
        self._separate_unlike(found, masks)
        found.contrasts = [
            c
            if all(found.fields[n]["response"] == "present" for n in c.conditions)
            else withheld(c)
            for c in found.contrasts
        ]
        return found

    def _baseline(self) -> slice:
        """The samples before the marker; if there are none, those before the windows."""
        layout = self.layout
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
        whole, baseline = self._whole[:, self.start :], self._whole[:, self._baseline()]
        slope, none = steady_slope(whole), np.zeros(whole.shape[2], np.float32)
        if baseline.shape[1] < 4:
            return none
        (early, early_error), (mean, error) = (_mean_slope(part) for part in (baseline, whole))
        shared = np.median(np.abs(mean) / error) > _DRIFTING
        began = np.median(np.sign(slope) * early / early_error) > _DRIFTING / 2
        alike = np.sum(slope * (2 * early - slope) / early_error**2) > 0
        return slope if shared and began and alike else none

    def _straightened(self, whole: Array) -> Array:
        if not self.slope.any():
            return whole
        whole = whole - self.ramp
        return whole - middle(whole[:, self.start : self.layout.lead + self.layout.extent.start])

    def _fit(self, before: list[Array]) -> None:
        align, epochs = self.align, np.ascontiguousarray(self._whole[:, self.layout.lead :])
        powers = channel_power(epochs)
        self._criterion = ArtefactCriterion.of(powers)
        trials = Trials(epochs, self._criterion.weights(powers))
        if align.discover and self.layout.windows[0].name in align.components:
            self.layout = discover(trials, self.layout)
        trials = replace(trials, _grouping=_grouping(self.conditions[self.rows], len(self.names)))
        self.tuned = registry.tune(align, self.layout, trials) if registry.candidates(align) else {}
        self.estimator = registry.build(align, self.layout, self.tuned)
        trials = fit_with_noise(self.estimator, trials, before)
        self.reference = Reference(self.estimator, trials)
        clean = self.reference.bayes.cleanness() == 1  # a large response is no artefact
        self.trials = replace(trials, weights=np.where(clean, 1, trials.weights))
        self.reference.compare(self.estimator, self.trials)

    def _score_all(self) -> None:
        """Find every trial's estimates and weights, and the anchors."""
        bayes = self.reference.bayes
        gross = _gross(self._criterion, self.trials.epochs)
        weights = self.estimator._weights(self.trials)
        fitted = Sample.fitted(bayes, self.trials)
        parts = [(self.rows, self.estimator.fitted, fitted, bayes.cleanness(), weights, gross)]
        for condition in range(len(self.names)):
            rest = np.setdiff1d(np.flatnonzero(self.conditions == condition), self.rows)
            for rows, whole in self.epochs(rest):
                epochs = np.ascontiguousarray(whole[:, self.layout.lead :])
                judged, likelihoods, clean = bayes.examine(epochs, condition)
                sample = Sample(self.conditions[rows], judged.shifts, likelihoods)
                found = self.estimator._estimate_in(epochs, condition)
                parts.append((rows, found, sample, clean, clean, _gross(self._criterion, epochs)))
        numbers, estimates, samples, *others = zip(*parts, strict=True)
        order = np.argsort(np.concatenate(numbers))
        self.cleanness, self.weights, gross = (np.concatenate(each)[order] for each in others)
        self.used = ~gross | (self.cleanness > 0.5)  # the others are rejected as artefacts
        joined: list[Any] = [
            None if field[0] is None else np.concatenate(field)[order]
            for field in zip(*(vars(each).values() for each in estimates), strict=True)
        ]
        self.estimates = Estimates(*joined)
        self._sample = Sample.joined(samples)
        self.named = named_peaks(self.align, self.layout, list(self.series.channels))
        self.peaks = main_peaks(bayes, self.trials, self.named)
        self.anchors = (
            np.array([p.time for p in self.peaks]) - self.reference.lead / self.layout.rate
        )
        errors = np.transpose([peak.anchor_error for peak in self.peaks])
        self.values = values_of(self.estimates, self.anchors, errors, self.layout.rate)

    def _p_response(self, rows: Array, expected: Array | None) -> float:
        if np.count_nonzero(rows) < FEWEST:
            return 1.0
        move = self.layout.lead - self.start
        windows = [
            replace(w, start=w.start + move, stop=w.stop + move) for w in self.layout.windows
        ]
        epochs, blocks = self._whole[rows, self.start :], _blocks(int(rows.sum()))
        expected = None if expected is None else expected[self.start :]
        return response_p_value(epochs, windows, blocks, self.layout.rate, expected)

    def _population(
        self, trials: Trials, names: list[str], p_value: float, aligned: bool
    ) -> Population:
        bayes, sample = self.reference.bayes, self._sample
        sample = sample._replace(conditions=sample.conditions * (len(names) > 1))
        pairs = [pair for pair in self.align.contrasts if pair[0] in names]
        found = describe_population(bayes, trials, sample, self.named, names, pairs, p_value)
        channels, levels = list(self.series.channels), self.levels(self._whole)
        averaging = Averaging(bayes, trials, channels, aligned, levels, self.used[self.rows])
        add_measures(found, averaging, self.named, names)
        return found

    def _separate_unlike(self, found: Findings, masks: dict[str, Array]) -> None:
        """Give conditions whose waveforms differ each its own fit, and compare those peaks."""
        pairs = dict.fromkeys(contrast.conditions for contrast in found.contrasts)
        bayes = self.reference.bayes
        unlike = [(a, b) for a, b in pairs if waveforms_differ(bayes, masks[a], masks[b])]
        for name in dict.fromkeys(name for pair in unlike for name in pair):
            rows = np.flatnonzero(self.conditions == self.names.index(name))
            series = replace(self.series, conditions=(name,), layout=self.layout)
            align = msgspec.structs.replace(self.align, contrasts=[])
            own = Final(align, [Reread.of(self.kept[row], series) for row in rows.tolist()])
            found.fields[name], self.values[rows] = own.findings().fields[name], own.values
            self.estimates.shifts[rows] = own.estimates.shifts
        for pair in unlike:
            note = (
                f"{describe_difference(pair)}. Each has its own fit, and their peaks are compared"
            )
            for name in (*pair, POOLED):
                found.fields.get(name, {"warnings": []})["warnings"].append(note)
        found.contrasts = [
            between_peaks(c, found.fields) if c.conditions in unlike else c for c in found.contrasts
        ]


def _even_sample(conditions: Array, series: Series) -> Array:
    """Return the trials to fit. A rare condition keeps all of its own."""
    values = (series.layout.length + series.layout.lead) * len(series.channels)
    room, chosen = int(np.clip(_FITTED_VALUES // values, *_FITTED)), []
    groups = sorted((np.flatnonzero(conditions == c) for c in np.unique(conditions)), key=len)
    for left, rows in zip(range(len(groups), 0, -1), groups, strict=True):
        count = min(len(rows), room // left)
        chosen.append(rows[np.linspace(0, len(rows) - 1, count).round().astype(int)])
        room -= count
    return np.sort(np.concatenate(chosen))


def _whole_epochs(epochs: Array) -> Array:
    """Return some quiet epochs among those that have the most channels."""
    alive = np.count_nonzero(np.ptp(epochs, axis=1), axis=1)
    rows = np.flatnonzero(alive >= np.sort(alive)[-min(FEWEST, len(alive))])
    quiet = rows[np.argsort(np.ptp(epochs, axis=1)[rows].sum(axis=1), kind="stable")]
    return np.asarray(epochs[quiet[: min(2 * len(quiet) // 3 + 1, _TO_REPAIR)]])


def _blocks(count: int) -> Array:
    """Keep neighbours together where there are enough, since their epochs may overlap."""
    return np.arange(count, dtype=np.int64) // min(max(count // (2 * FOLDS), 1), LONGEST_BLOCK)


def _grouping(conditions: Array, count: int) -> Grouping:
    """A trend in the prior would be in every estimate, where a test would then find it."""
    folds = _blocks(len(conditions)) % FOLDS
    return Grouping(np.ones(len(conditions)), folds, conditions, count, drifts=False)


def _gross(criterion: ArtefactCriterion, epochs: Array) -> Array:
    return np.array([bool(criterion.excess(power)) for power in channel_power(epochs)])


def _mean_slope(epochs: Array) -> tuple[Array, Array]:
    """Return each channel's median slope over the trials, and its standard error."""
    places = np.arange(epochs.shape[1]) - (epochs.shape[1] - 1) / 2
    slopes = (places / (places @ places)) @ epochs
    middle = np.median(slopes, axis=0)
    return middle, 1.86 * np.median(np.abs(slopes - middle), axis=0) / np.sqrt(len(slopes)) + 1e-30
