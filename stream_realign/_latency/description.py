"""From a fit and its tests to results.

`describe` is the one place in which verdicts, peaks, jitter and contrasts are made: for the running
results, for the final analysis and for `realign`. It changes nothing that it is given.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stream_realign._arrays import Array
from stream_realign._latency import population
from stream_realign._latency.measures import (
    MAY_LIE_OUTSIDE,
    Measured,
    measure_peak,
    waveforms_differ,
)
from stream_realign._latency.peaks import Peak, main_peaks
from stream_realign._latency.population import FEWEST, Difference, Fit, Sample
from stream_realign._latency.reference import whitened_dtav
from stream_realign._latency.timing import MARGIN, allowing_for_stamps, error_of_difference
from stream_realign._latency.verdict import LEVEL, Tested, Verdict
from stream_realign._signal.spread import Interval
from stream_realign.messages import Contrast

TIMED_APART = "Each is timed by its own peak, and those are compared"
_AFTER_THE_NEXT = "its peak comes after the next marker, and may be that neighbour's"
_STANDS_OUT = 2.5  # standard errors of a peak on its channel
_HOLDS_IT = 5.0  # standard errors of a wave's size
_SAME_PEAK = 1 / 16  # of the window: two peaks so near are one, however well they are known
_SURE = 1.5  # times the reach of a 90 % interval: about 99 %
BY_COMPONENT = ("peak", "peak_interval", "jitter", "jitter_interval", *Measured._fields)


@dataclass(frozen=True)
class Figures:
    """One component in one condition that has a response."""

    latency: Interval | None  # the mean; None if there is no peak to time
    jitter: Interval | None  # None for a locked component
    measured: Measured | None = None
    why_no_peak: str = ""
    shares_its_peak: bool = False  # whether it is timed by one template with other conditions
    in_the_rest: bool = False  # whether its peak is not on the wave that the shared fit times


@dataclass(frozen=True)
class Results:
    """All that is said of one condition."""

    tested: Tested
    verdict: Verdict
    figures: dict[str, Figures]  # by component
    whitened_dtav: float | None
    timing_sd: float
    notes: tuple[str, ...] = ()

    def quality(self) -> dict[str, Any]:
        """Return them as fields of `quality`."""
        fields: dict[str, Any] = {name: {} for name in BY_COMPONENT}
        warnings = []
        for component, figures in self.figures.items():
            for name, interval in (("peak", figures.latency), ("jitter", figures.jitter)):
                if interval:
                    fields[name][component] = interval.value
                    fields[f"{name}_interval"][component] = interval.low, interval.high
            for name, value in (figures.measured._asdict() if figures.measured else {}).items():
                if value is not None:
                    fields[name][component] = value
            if figures.why_no_peak:
                warnings.append(f"{component} has no latency: {figures.why_no_peak}")
        if self.tested.one_look and LEVEL / 2 < self.tested.p_response <= 2 * LEVEL:
            warnings.append(
                f"the test for a response is borderline (p = {self.tested.p_response:.2g}, where "
                f"{LEVEL} decides), so other epochs or another model may change the answer"
            )
        fields |= {
            "response": self.verdict.response,
            "verdict": self.verdict.verdict,
            "p_value": self.tested.p_jitter,
            "tested_at": self.tested.trials,
            "tested_dtav": self.whitened_dtav,
            "warnings": [*warnings, *self.notes],
        }
        return allowing_for_stamps(fields, self.timing_sd)


@dataclass(frozen=True)
class Description:
    """The results of the conditions that share a fit."""

    conditions: dict[str, Results]
    contrasts: list[Contrast]
    measured_anew: bool = True  # if not, the figures and the contrasts are those of an earlier one


def describe(fit: Fit, tests: Sequence[Tested], earlier: Description | None = None) -> Description:
    """Describe each condition of a fit by its own tests, and compare those that have a response.

    Figures are costly, and one more trial changes them little. So those of an `earlier` description
    are kept while no verdict has changed.
    """
    tested = dict(zip(fit.names, tests, strict=True))
    verdicts = {name: Verdict.of(each) for name, each in tested.items()}
    if earlier and verdicts == {name: each.verdict for name, each in earlier.conditions.items()}:
        kept = {
            name: replace(results, tested=tested[name], timing_sd=fit.timing_sd)
            for name, results in earlier.conditions.items()
        }
        return Description(kept, earlier.contrasts, measured_anew=False)

    sample = fit.all_trials()
    responding = [
        name
        for name, verdict in verdicts.items()
        if verdict.response == "present" and _in_sample(fit, sample, [name]).sum() >= FEWEST
    ]
    pairs = [pair for pair in fit.pairs if set(pair) <= set(fit.names)]
    compared = [pair for pair in pairs if set(pair) <= set(responding)]
    unlike = [
        (first, second)
        for first, second in compared
        if waveforms_differ(fit.reference, _fitted(fit, [first]), _fitted(fit, [second]))
    ]
    figures = _figures(fit, sample, {name: verdicts[name] for name in responding}, unlike)

    conditions = {}
    for name in fit.names:
        weights = fit.trials._recency * _fitted(fit, [name])
        enough = np.count_nonzero(weights) > 1
        conditions[name] = Results(
            tested=tested[name],
            verdict=verdicts[name],
            figures=figures.get(name, {}),
            whitened_dtav=whitened_dtav(fit.reference, fit.shifts, weights) if enough else None,
            timing_sd=fit.timing_sd,
            notes=tuple(
                note
                for pair in compared
                if name in pair and (note := _why_timed_apart(pair, pair in unlike, figures))
            ),
        )
    contrasts = [
        _contrast(fit, sample, k, pair, conditions)
        for k in range(len(fit.layout.windows))
        for pair in pairs
    ]
    return Description(conditions, contrasts)


def by_own_peaks(contrast: Contrast, conditions: Mapping[str, Results]) -> Contrast:
    """Return a contrast as the difference of its conditions' own peaks, if both have one."""
    sides = [conditions[name].figures.get(contrast.component) for name in contrast.conditions]
    first, second = (figures and figures.latency for figures in sides)
    difference = population.between_peaks(first, second) if first and second else None
    timing_sd = max(conditions[name].timing_sd for name in contrast.conditions)
    difference = difference and difference.with_error(2 * MARGIN * timing_sd)  # as between blocks
    return _with_difference(contrast.conditions, contrast.component, contrast.trials, difference)


def _figures(
    fit: Fit, sample: Sample, responding: dict[str, Verdict], unlike: list[tuple[str, str]]
) -> dict[str, dict[str, Figures]]:
    """Time each condition by its own peak, or by one that it shares with others if that is its own.

    A shared peak is known better, and its error cancels in a contrast.
    """
    moving = len(fit.names) == 1  # one of several may have its peak where the others have none
    own_peaks = {name: _peaks(fit, [name], moving) for name in responding}
    alike = [name for name in responding if not any(name in pair for pair in unlike)]
    shared_peaks = _peaks(fit, alike) if len(alike) > 1 else None

    found: dict[str, dict[str, Figures]] = {name: {} for name in responding}
    for k, window in enumerate(fit.layout.windows):
        for name, verdict in responding.items():
            found[name][window.name] = _timed(fit, sample, k, name, verdict, own_peaks[name][k])
        if not (shared_peaks and window.max_lag):
            continue
        near = _SAME_PEAK * window.width / fit.layout.rate
        sharing = [
            name
            for name in alike
            if (
                _may_have_a_peak(found[name][window.name])
                or _has_the_wave(fit, k, name, shared_peaks[k])
            )
            and _could_be(own_peaks[name][k], shared_peaks[k].time, near)
        ]
        for name in sharing if len(sharing) > 1 else ():
            verdict = responding[name]
            found[name][window.name] = _timed(
                fit, sample, k, name, verdict, shared_peaks[k], sharing
            )
    return found


def _timed(
    fit: Fit,
    sample: Sample,
    k: int,
    name: str,
    verdict: Verdict,
    peak: Peak,
    sharing: Sequence[str] = (),
) -> Figures:
    """Time component `k` of one condition by a peak, which other conditions may be `sharing`."""
    own = _in_sample(fit, sample, [name])
    together = _in_sample(fit, sample, [name, *sharing])
    latency = population.mean_latency(fit, sample, k, peak, own, together)

    moves = bool(fit.layout.windows[k].max_lag)
    jitter = population.jitter(fit, sample, k, own, together) if moves else None
    if jitter and not verdict.jitters:
        # A rhythm or a neighbour's response fits at many shifts, which likelihoods take for jitter.
        jitter = jitter._replace(low=0.0)
    figures = Figures(latency, jitter, shares_its_peak=bool(sharing))
    if not peak.moves:
        below, above = peak.error
        latency = Interval(peak.time, float(peak.time - below), float(peak.time + above))
        figures = Figures(latency, None, in_the_rest=True)
        moves = False

    window = fit.layout.windows[k]
    start, end = fit.layout.spans[window.name]
    slack = _SAME_PEAK * (end - start)
    if sharing and not start - slack < latency.value < end + slack:
        return _timed(fit, sample, k, name, verdict, _peaks(fit, [name], moving=False)[k])

    if latency.value > fit.intervals.get(name, np.inf):
        return Figures(None, None, why_no_peak=_AFTER_THE_NEXT)
    rows = _fitted(fit, [name])
    if rows.sum() < FEWEST:  # the other conditions' trials have pushed these out of the buffer
        return figures
    realigned = peak.moves and (verdict.verdict == "aligned" or verdict.outdated)
    time = peak.time if moves and (realigned or sharing) else latency.value
    delay = 0.0 if realigned else latency.value - time
    is_known = bool(sharing) and _has_the_wave(fit, k, name, peak)
    measured = measure_peak(fit, k, rows, time, realigned, delay, is_known)
    if isinstance(measured, str):
        return Figures(None, jitter, why_no_peak=measured)
    return replace(figures, measured=measured)


def _contrast(
    fit: Fit, sample: Sample, k: int, pair: tuple[str, str], conditions: dict[str, Results]
) -> Contrast:
    """Noise and an absent peak get no figures: those would be sure, and wrong."""
    component = fit.layout.windows[k].name
    first, second = (_in_sample(fit, sample, [name]) for name in pair)
    trials = int(first.sum()), int(second.sum())
    sides = [conditions[name].figures.get(component) for name in pair]
    if all(figures and figures.shares_its_peak for figures in sides):
        difference = population.between_shifts(fit, sample, k, first, second)
        by_stamps = error_of_difference(first, second, fit.timing_sd)
        return _with_difference(pair, component, trials, difference.with_error(by_stamps))
    return by_own_peaks(Contrast(conditions=pair, component=component, trials=trials), conditions)


def _with_difference(
    pair: tuple[str, str], component: str, trials: tuple[int, int], difference: Difference | None
) -> Contrast:
    if difference is None:
        return Contrast(conditions=pair, component=component, trials=trials)
    return Contrast(
        conditions=pair,
        component=component,
        trials=trials,
        difference=difference.interval.value,
        interval=(difference.interval.low, difference.interval.high),
        p_value=difference.p_value,
    )


def _why_timed_apart(
    pair: tuple[str, str], unlike: bool, figures: dict[str, dict[str, Figures]]
) -> str:
    both = f"{pair[0]!r} and {pair[1]!r}"
    if unlike:
        cause = f"the waveforms of {both} differ in shape, so one is no delayed copy of the other"
        return f"{cause}. {TIMED_APART}"
    for sides in zip(*(figures[name].values() for name in pair), strict=True):
        timed = all(each.latency and (each.jitter or each.in_the_rest) for each in sides)
        if timed and not all(each.shares_its_peak for each in sides):
            return f"{both} have their main peaks on different waves. {TIMED_APART}"
    return ""


def _peaks(fit: Fit, names: list[str], moving: bool = True) -> list[Peak]:
    """Return the peaks of these conditions' template, or of all if their trials are forgotten."""
    rows = _fitted(fit, names)
    trials = fit.trials._only(rows) if rows.sum() >= FEWEST else fit.trials
    return main_peaks(fit.reference, trials, moving=moving)


def _may_have_a_peak(figures: Figures) -> bool:
    """A delay may take a peak that conditions share to the edge of the window."""
    return bool(figures.latency) or MAY_LIE_OUTSIDE in figures.why_no_peak


def _has_the_wave(fit: Fit, k: int, name: str, shared: Peak) -> bool:
    """Return whether a condition's trials plainly hold the named wave that all have together.

    Its template reads all channels, and so finds it in fewer trials than one channel does.
    """
    component = fit.reference.components[k]
    size = component.variability[fit.names.index(name)].size
    is_like_the_others = size > component.size / 2
    is_sure = size * np.sqrt(np.count_nonzero(_fitted(fit, [name]))) > _HOLDS_IT
    return bool(component.lobe and shared.height > _STANDS_OUT and is_like_the_others and is_sure)


def _could_be(peak: Peak, time: float, near: float) -> bool:
    apart = time - peak.time
    is_a_rival = any(start <= time <= end for start, end in peak.rivals)
    return is_a_rival or bool(abs(apart) < near + _SURE * peak.error[int(apart > 0)])


def _fitted(fit: Fit, names: Sequence[str]) -> Array:
    return np.isin(fit.trials._conditions, [fit.names.index(name) for name in names])


def _in_sample(fit: Fit, sample: Sample, names: Sequence[str]) -> Array:
    return np.isin(sample.conditions, [fit.names.index(name) for name in names])
