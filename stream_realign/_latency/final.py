"""The final analysis: a fit to all the trials of a finished session, tested once and described.

`analyze`, `run`, `report`, `Engine.finish` and `realign` all come here.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from stream_realign._arrays import Array
from stream_realign._latency.description import Results, by_own_peaks, describe
from stream_realign._latency.final_fit import FinalFit, blocks, grouping
from stream_realign._latency.kept import Reread
from stream_realign._latency.measures import Measured
from stream_realign._latency.population import FEWEST
from stream_realign._latency.reference import expected_gain
from stream_realign._latency.response_test import response_p_value
from stream_realign._latency.rotations import Judged
from stream_realign._latency.sequence import judge_all
from stream_realign._latency.verdict import Tested, p_jitter_at_one_look
from stream_realign.messages import Contrast

_SURELY = 10  # jitter shows a response too, if its p-value is so many times below the level
_DRIFTS = "the signal drifts steadily, so a straight line was taken out of every trial"
_BASELINE_MOVES = (
    "the response seems to have begun in the baseline, so its amplitude is too small. "
    "Set `align.baseline` to an earlier span"
)
_BY_CHANCE = 0.0005  # of such a rise
_NOTABLE_RISE = 0.15  # of the peak


class Condition(NamedTuple):
    """One condition at the end of a session."""

    results: Results
    fit: FinalFit  # the one that times it
    rows: Array  # its trials among those of that fit


@dataclass(frozen=True)
class Findings:
    """What a finished session shows."""

    conditions: dict[str, Condition]
    contrasts: list[Contrast]
    pooled: Results | None  # of all conditions together, if that was asked for


def findings_of(
    fit: FinalFit, prior: Array | None = None, timing_sd: float = 0.0, pooled: bool = False
) -> Findings:
    """Test and describe each condition of a fit.

    A `prior`'s waveform, fixed before the session, makes the test for a response keener.
    A condition whose response is not the one that the others have gets a fit of its own.
    """
    moves = any(window.max_lag for window in fit.layout.windows)
    judged = judge_all(fit.reference.bayes, fit.trials) if moves else {}
    tests = []
    for number in range(len(fit.names)):
        own = fit.conditions == number
        tests.append(_tested(fit, own, judged, _p_response(fit, own[fit.rows], prior)))
    description = describe(fit.as_fit(timing_sd), tests)

    conditions = {}
    for number, (name, results) in enumerate(description.conditions.items()):
        rows = np.flatnonzero(fit.conditions == number)
        if len(fit.names) > 1 and _needs_its_own_fit(results):
            alone = findings_of(_fit_alone(fit, name, rows), prior, timing_sd).conditions[name]
            conditions[name] = alone._replace(results=_noted(alone.results, *results.notes))
        else:
            conditions[name] = Condition(_with_notes(results, fit, name), fit, rows)

    revised = {name: condition.results for name, condition in conditions.items()}
    contrasts = []
    for contrast in description.contrasts:
        sides = [
            description.conditions[n].figures.get(contrast.component) for n in contrast.conditions
        ]
        shared = all(figures and figures.shares_its_peak for figures in sides)
        contrasts.append(contrast if shared else by_own_peaks(contrast, revised))

    if not pooled:
        return Findings(conditions, contrasts, None)
    if len(fit.names) == 1:
        return Findings(conditions, contrasts, revised[fit.names[0]])
    return Findings(conditions, contrasts, _pooled(fit, judged, tests))


def _tested(fit: FinalFit, own: Array, judged: dict[int, Judged], p_response: float) -> Tested:
    """Test some of the kept trials for jitter."""
    fitted = own[fit.rows]
    rows = [row for row in judged if fitted[row]]
    block_of = blocks(int(fitted.sum()))[np.cumsum(fitted) - 1] if fitted.any() else fit.rows
    p_jitter = p_jitter_at_one_look([judged[row] for row in rows], block_of[rows])
    reference = fit.reference.bayes.fitted
    gain = expected_gain(fit.estimator.fitted.shifts, reference, fit.trials.weights * fitted)
    return Tested(
        p_response=min(p_response, _SURELY * p_jitter) if fitted.sum() >= FEWEST else 1.0,
        p_jitter=p_jitter,
        judged=len(rows),
        trials=int(np.count_nonzero(fit.used & own)),
        gain=gain,
        published_gain=gain,
        ended=True,
        one_look=True,
    )


def _p_response(fit: FinalFit, rows: Array, prior: Array | None) -> float:
    """Test the average of some fitted trials, from the first real sample of their baseline on."""
    if np.count_nonzero(rows) < FEWEST:
        return 1.0
    windows = fit.layout.extended(fit.layout.lead - fit.start).windows
    epochs = fit.whole[rows, fit.start :]
    expected = None if prior is None else prior[fit.start :]
    return response_p_value(epochs, list(windows), blocks(len(epochs)), fit.layout.rate, expected)


def _needs_its_own_fit(results: Results) -> bool:
    """Return whether it has a moving peak that it does not share with another condition."""
    timed = [
        each
        for each in results.figures.values()
        if each.latency and (each.jitter or each.in_the_rest)
    ]
    return not all(each.shares_its_peak for each in timed)


def _fit_alone(fit: FinalFit, name: str, rows: Array) -> FinalFit:
    series = replace(fit.series, conditions=(name,), layout=fit.layout)
    kept = [Reread.of(fit.kept[row], series) for row in rows.tolist()]
    return FinalFit(fit.align, kept, fit.surroundings)


def _pooled(fit: FinalFit, judged: dict[int, Judged], tests: list[Tested]) -> Results:
    """Describe all trials as one condition, which has a response if any of them has."""
    everything = np.ones(len(fit.kept), bool)
    tested = _tested(fit, everything, judged, min(each.p_response for each in tests))
    apart = fit.as_fit(timing_sd=0.0)
    sample = apart.all_trials()
    together = replace(
        apart,
        names=["all"],
        pairs=[],
        taken_out=None if apart.taken_out is None else apart.taken_out.mean(axis=0, keepdims=True),
        trials=replace(fit.trials, _grouping=grouping(0 * fit.trials._conditions, 1)),
        all_trials=lambda: sample._replace(conditions=0 * sample.conditions),
    )
    return _with_notes(describe(together, [tested]).conditions["all"], fit, None)


def _with_notes(results: Results, fit: FinalFit, condition: str | None) -> Results:
    """Add what the user should know of one condition's trials, or of all."""
    notes = [_DRIFTS] if fit.slope.any() else []
    notes += fit.surroundings.warnings(condition or "")
    own = fit.conditions == fit.names.index(condition) if condition else fit.used
    peaks = [figures.measured for figures in results.figures.values() if figures.measured]
    if any(_began_in_the_baseline(fit, (own & fit.used)[fit.rows], peak) for peak in peaks):
        notes.append(_BASELINE_MOVES)
    return _noted(results, *notes)


def _began_in_the_baseline(fit: FinalFit, rows: Array, peak: Measured) -> bool:
    """Return whether the signal is on its way to a peak already during the baseline.

    A baseline that is only before the windows is short, and as much again of them counts too.
    """
    baseline = fit.baseline
    length = baseline.stop - baseline.start
    if length < 4 or np.count_nonzero(rows) <= FEWEST:
        return False
    is_a_guess = not fit.layout.baseline and baseline.stop < fit.layout.lead - fit.layout.first
    judged = slice(baseline.start, baseline.stop + length * is_a_guess)
    series = fit.whole[rows, judged, fit.series.channels.index(peak.peak_channel)]

    places = np.linspace(-0.5, 0.5, series.shape[1])
    rises = np.sign(peak.amplitude) * series @ places / (places @ places)
    error = rises.std(ddof=1) / np.sqrt(len(rises))
    least = special.stdtrit(len(rises) - 1, 1 - _BY_CHANCE) * error
    return bool(rises.mean() > max(least, _NOTABLE_RISE * abs(peak.amplitude)))


def _noted(results: Results, *notes: str) -> Results:
    return replace(results, notes=(*results.notes, *notes))
