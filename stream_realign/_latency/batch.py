"""The estimators for epochs that are already in hand."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stream_realign._acquisition.epoch import baseline_correct
from stream_realign._acquisition.plan import layout_for, shifted_span
from stream_realign._arrays import Array
from stream_realign._errors import UserError
from stream_realign._latency.discovery import discover
from stream_realign._latency.peaks import main_peaks, named_peaks
from stream_realign._latency.population import Population, Sample, describe_population
from stream_realign._latency.sequence import judge_all
from stream_realign._latency.trial_buffer import LONGEST_BLOCK
from stream_realign._latency.verdict import Reference, Tests
from stream_realign._signal.artefacts import ArtefactCriterion, channel_power
from stream_realign._signal.layout import ComponentWindow, Layout
from stream_realign._signal.resampling import resample
from stream_realign._signal.waveforms import aligned_sum, component_waveforms, ongoing_activity
from stream_realign.config import Align
from stream_realign.estimators import _registry as registry
from stream_realign.estimators._interface import FOLDS, Estimator, Grouping, Trials
from stream_realign.estimators._noise import fit_with_noise
from stream_realign.messages import Contrast


@dataclass(frozen=True)
class Fit:
    """What `realign` found. Times are seconds; what a method cannot give is NaN.

    Waveforms are in the input's unit and on its time axis.
    """

    components: list[str]
    anchors: Array  # (components,): where each one's main peak lies in the realigned average
    latencies: Array  # (trials, components): where it lies in each trial
    intervals: Array  # (trials, components, 2): 90 %
    amplitudes: Array  # (trials, components): 1 is the template's size
    p_response: Array  # (trials, components)
    times: Array  # (times,)
    average: Array  # (channels, times): the plain average
    realigned: Array  # (components, channels, times): the average at each component's latencies
    ongoing: Array  # (trials, channels, times): each trial minus its fitted components
    dtav: float
    p_value: float  # of there being no jitter; NaN with `test=False`
    verdict: str | None  # `aligned` or `no_gain`
    tuned: dict[str, Any]
    response: str | None = None  # `present` or `not_found`; None with `test=False`
    peak: dict[str, float] = field(default_factory=dict)  # these four are as in `Quality`
    peak_interval: dict[str, tuple[float, float]] = field(default_factory=dict)
    jitter: dict[str, float] = field(default_factory=dict)
    jitter_interval: dict[str, tuple[float, float]] = field(default_factory=dict)
    contrasts: list[Contrast] = field(default_factory=list)
    nave: dict[str, int] = field(default_factory=dict)  # these two are as in `Template`
    shifted: bool = True


def fit_epochs(
    samples: Array,
    sfreq: float,
    tmin: float,
    settings: Align,
    test: bool,
    channels: list[str],
    conditions: list[str],
) -> Fit:
    """Fit finite float32 epochs, (trials, time, channels). `conditions` names each trial's."""
    layout = layout_for(settings, sfreq)
    trials, before = prepare(samples, sfreq, tmin, layout)
    if settings.discover:
        layout = discover(trials, layout)

    named, names = named_peaks(settings, layout, channels), sorted(set(conditions))
    trials = replace(trials, _grouping=_grouping(conditions, names))
    tuned = registry.tune(settings, layout, trials) if registry.candidates(settings) else {}
    estimator = registry.build(settings, layout, tuned)
    trials = fit_with_noise(estimator, trials, before)
    weights, shifted = estimator._weights(trials), True
    fields: dict[str, Any] = {"p_value": np.nan, "verdict": None, "tuned": tuned}
    if test or settings.contrasts:
        reference, tests = Reference(estimator, trials), Tests()
        for log_e_values in judge_all(reference.bayes, trials):
            tests.add(log_e_values)

        def described(trials: Trials, names: list[str], pairs: list[tuple[str, str]]) -> Population:
            bayes, sample = reference.bayes, Sample.fitted(reference.bayes, trials)
            return describe_population(
                bayes, trials, sample, named, names, pairs, tests.p_value, -reference.lead
            )

        found = described(trials, names, settings.contrasts)
        anchors, fields["contrasts"] = found.anchors, found.contrasts
        if test:
            fields |= tests.verdicts(reference.gain, ended=True)
            if fields["response"] == "present":
                alone = replace(trials, _grouping=_grouping([""] * len(conditions), [""]))
                pooled = found if len(names) == 1 else described(alone, [""], [])
                fields |= next(iter(pooled.fields.values()))
            if not (shifted := tests.favour_shifting(reference.gain)):
                weights = reference.bayes.cleanness()
    else:
        anchors = main_peaks(estimator, trials, named)[0]
    tav_before, tav_after = estimator._tavs(trials)
    return Fit(
        **_per_trial(estimator, anchors),
        **_waveforms(estimator, weights, shifted, samples, sfreq, tmin),
        dtav=tav_before - tav_after,
        **fields,
    )


def _grouping(conditions: list[str], names: list[str]) -> Grouping:
    """Keep neighbours in one fold where there are enough, since their epochs may overlap."""
    count = len(conditions)
    block = min(max(count // (2 * FOLDS), 1), LONGEST_BLOCK)
    folds = np.arange(count, dtype=np.int64) // block % FOLDS
    return Grouping(np.ones(count), folds, np.searchsorted(names, conditions), len(names))


def prepare(
    samples: Array, sfreq: float, tmin: float, layout: Layout
) -> tuple[Trials, list[Array]]:
    """Return the trials on the estimators' time axis, and whatever precedes each."""
    (low, high), tmax = shifted_span(layout), tmin + (samples.shape[1] - 1) / sfreq
    slack = 1 / layout.rate + 1 / sfreq
    if low < tmin - slack or high > tmax + slack:
        raise UserError(
            f"The epochs run from {tmin:g} to {tmax:g} s, but the windows with their max_shift "
            f"reach from {low:.2f} to {high:.2f} s. "
            "Cut longer epochs, or narrow the window or max_shift."
        )
    ahead = max(0, int(layout.first - tmin * layout.rate))
    first = ((layout.first - ahead) / layout.rate - tmin) * sfreq
    count, step = ahead + layout.length, sfreq / layout.rate
    whole = np.array(
        [resample(trial - trial.mean(axis=0), first, step, count) for trial in samples]
    )
    epochs = baseline_correct(whole[:, ahead:], layout.extent.start)
    before = [part - part.mean(axis=0) if ahead else part for part in whole[:, :ahead]]
    powers = channel_power(epochs)
    return Trials(epochs, ArtefactCriterion.of(powers).weights(powers)), before


def _per_trial(estimator: Estimator, anchors: Array) -> dict[str, Any]:
    layout, fitted = estimator.layout, estimator.fitted
    shifts, amplitudes, low, high, p_response = (
        np.full_like(fitted.shifts, np.nan) if values is None else values
        for values in vars(fitted).values()
    )
    return {
        "components": [span.name for span in layout.windows],
        "anchors": anchors,
        "latencies": anchors + shifts / layout.rate,
        "intervals": anchors[:, None] + np.stack([low, high], axis=-1) / layout.rate,
        "amplitudes": amplitudes,
        "p_response": p_response,
    }


def _waveforms(
    estimator: Estimator, weights: Array, shifted: bool, samples: Array, sfreq: float, tmin: float
) -> dict[str, Any]:
    """Return the averages and the ongoing activity at the input's own rate."""
    layout, length = estimator.layout, samples.shape[1]
    rows = np.clip(np.rint((layout.times - tmin) * sfreq), 0, length - 1).astype(int).tolist()
    windows = tuple(
        ComponentWindow(s.name, rows[s.start], rows[s.stop - 1] + 1, 0) for s in layout.windows
    )
    native = Layout(sfreq, 0, length, windows)
    shifts, amplitudes = estimator.fitted.shifts * sfreq / layout.rate, estimator.fitted.amplitudes
    levelled = baseline_correct(samples, max(1, native.extent.start))
    parts = component_waveforms(levelled, weights, native, shifts, amplitudes)
    share, moves = weights / weights.sum(), shifts.T * shifted
    return {
        "times": tmin + np.arange(length) / sfreq,
        "average": samples.mean(axis=0).T,
        "realigned": np.array([aligned_sum(samples, s, share, 0, length).T for s in moves]),
        "nave": {"average": len(samples), "realigned": round(1 / float(share @ share))},
        "shifted": shifted,
        "ongoing": ongoing_activity(samples, parts, shifts, amplitudes).mT,
    }
