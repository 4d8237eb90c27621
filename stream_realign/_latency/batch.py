"""The final analysis of epochs that are already in hand, with waveforms at their own rate."""

import math
from dataclasses import dataclass, fields, replace
from typing import Any

import msgspec
import numpy as np

from stream_realign._acquisition.named_epochs import NamedEpochs
from stream_realign._acquisition.plan import shifted_span
from stream_realign._arrays import Array, middle
from stream_realign._base.stage import lacks_channels
from stream_realign._errors import UserError
from stream_realign._latency.averages import worth
from stream_realign._latency.cleaning import Recorded
from stream_realign._latency.description import BY_COMPONENT
from stream_realign._latency.final import Findings, findings_of
from stream_realign._latency.final_fit import FinalFit
from stream_realign._latency.kept import KeptEpoch, Series, needs_noise
from stream_realign._latency.peaks import with_named_peaks
from stream_realign._latency.population import FEWEST
from stream_realign._latency.sharpness import TRIALS, Sharpness
from stream_realign._signal.layout import ComponentWindow, Layout
from stream_realign._signal.lobes import locked_part
from stream_realign._signal.segment import SignalSegment
from stream_realign._signal.waveforms import (
    aligned_sum,
    component_waveforms,
    ongoing_activity,
    weighted_sum,
)
from stream_realign._validation import listing
from stream_realign.config import Align
from stream_realign.messages import Contrast


@dataclass(frozen=True, kw_only=True)
class BatchResult:
    """What `realign` found. `Realignment` describes the fields."""

    components: list[str]
    anchors: Array
    latencies: Array
    intervals: Array
    amplitudes: Array
    p_response: Array
    times: Array
    average: Array
    realigned: Array
    locked: Array
    ongoing: Array
    shifted: bool
    nave: dict[str, int]
    dtav: float
    tuned: dict[str, Any]
    contrasts: list[Contrast]
    # These are as in `Quality`.
    response: str | None
    verdict: str | None
    p_value: float
    peak: dict[str, float]
    peak_interval: dict[str, tuple[float, float]]
    jitter: dict[str, float]
    jitter_interval: dict[str, tuple[float, float]]
    peak_channel: dict[str, str]
    amplitude: dict[str, float]
    plain_peak: dict[str, float]
    plain_amplitude: dict[str, float]
    warnings: list[str]
    _shifts: Array  # (trials, components): from the anchor of each trial's own fit, in seconds


def fit_epochs(
    given: NamedEpochs, settings: Align, test: bool, conditions: list[str]
) -> BatchResult:
    """Fit some epochs. `conditions` names each trial's."""
    settings = _at_the_rate_needed(given, settings)
    layout = given.layout(settings)
    _require_long_enough(given, layout)
    fit = FinalFit(settings, kept_epochs(given, layout, conditions))
    findings = findings_of(fit, pooled=test) if test or settings.contrasts else None

    # A trial that was left out lies at the anchor. A condition with its own fit has its own anchor.
    values = np.full((len(conditions), *fit.values.shape[1:]), np.nan)
    values[:, 0] = fit.anchors
    shifts = np.zeros_like(values[:, 0])
    weights = np.zeros(len(conditions))
    parts = [(fit, np.arange(len(fit.kept)))]
    if findings:
        parts = [(each.fit, each.rows) for each in findings.conditions.values()]
    for own, rows in parts:
        trials = [own.kept[row].trial for row in rows.tolist()]
        values[trials] = own.values[rows]
        shifts[trials] = own.estimates.shifts[rows] / layout.rate
        weights[trials] = own.weights[rows]
    latencies, low, high, amplitudes, p_response, _ = values.transpose(1, 0, 2)

    said = _said(findings)
    if unused := np.flatnonzero(weights == 0).tolist():
        said["warnings"].append(
            f"the epochs {listing(unused)} are flat or artefacts, and count only in `average`"
        )
    if fit.slope.any():
        said["warnings"].append("the waveforms here keep that drift")

    shifted = findings.pooled.verdict.shifted if findings and findings.pooled else True
    shares = weights / weights.sum()
    samples = _without_the_eyes(given, fit)
    locked = _locked(weighted_sum(shares, samples), given, fit)
    samples = samples - locked
    moves = shifts.T * given.sfreq * shifted
    sizes = None if fit.estimates.amplitudes is None else np.nan_to_num(amplitudes)
    tav_before, tav_after = fit.estimator._tavs(fit.trials)
    return BatchResult(
        components=[window.name for window in fit.layout.windows],
        anchors=fit.anchors,
        latencies=latencies,
        intervals=np.stack([low, high], axis=-1),
        amplitudes=amplitudes,
        p_response=p_response,
        times=given.times,
        average=given.samples.mean(axis=0).T,
        locked=locked.T,
        realigned=np.array([aligned_sum(samples, m, shares, 0, len(given.times)).T for m in moves]),
        ongoing=_ongoing(
            replace(given, samples=samples), fit.layout, weights, shifts * given.sfreq, sizes
        ).mT,
        shifted=shifted,
        nave={"average": len(samples), "realigned": worth(weights)},
        dtav=tav_before - tav_after,
        tuned=fit.tuned,
        contrasts=findings.contrasts if findings else [],
        _shifts=shifts,
        **said,
    )


def kept_epochs(given: NamedEpochs, layout: Layout, conditions: list[str]) -> list[KeptEpoch]:
    """Return the epochs as a stream would have kept them, numbered by their rows.

    One in which most channels are flat is left out.
    """
    series = Series(
        tuple(sorted(set(conditions))), tuple(given.names), layout, eog=tuple(given.eog)
    )
    wants_noise = needs_noise(len(conditions), series)
    epochs = list(given.at(layout))
    known = np.mean([epoch.missing for epoch in epochs], axis=0) < 0.5
    kept = []
    for trial, (condition, epoch) in enumerate(zip(conditions, epochs, strict=True)):
        if not (known.any() and lacks_channels(epoch.missing, known)):
            before = epoch.noise(layout, math.inf) if wants_noise else None
            recorded = Recorded(condition, epoch.whole, eog=given.eog_at(layout, trial))
            kept.append(KeptEpoch.of(trial, condition, series, epoch.absent, recorded, before))
    if len(kept) < FEWEST:
        raise UserError(
            f"Only {len(kept)} epochs are not flat in the window, and {FEWEST} are needed."
        )
    return kept


def _at_the_rate_needed(given: NamedEpochs, settings: Align) -> Align:
    if settings.rate:
        return settings
    sharpness = Sharpness(with_named_peaks(given.layout(settings), settings, given.names))
    for trial in given.samples[:TRIALS]:
        sharpness.add(SignalSegment(trial, given.tmin, given.sfreq))
    return msgspec.structs.replace(settings, rate=sharpness.rate_needed())


def _without_the_eyes(given: NamedEpochs, fit: FinalFit) -> Array:
    """Return the trials at their own rate. Each keeps its baseline's level."""
    eyes = fit.surroundings.cleaning.eyes
    if not eyes:
        return given.samples
    eog = np.nan_to_num(np.stack(list(given.eog.values()), axis=-1)) if given.eog else None
    by_trial = {each.trial: each.load() for each in fit.kept}
    always = replace(eyes, in_every_trial=True)
    cleaned = given.samples.copy()
    baseline = _baseline_in(given, fit)
    for trial, epoch in enumerate(cleaned):
        kept = by_trial.get(trial)
        has_a_blink = kept and eyes.of(kept.samples, kept.eog) is not None
        theirs = always.of(epoch, None if eog is None else eog[trial]) if has_a_blink else None
        if theirs is not None:
            epoch -= theirs - theirs[baseline].mean(axis=0)
    return cleaned


def _locked(average: Array, given: NamedEpochs, fit: FinalFit) -> Array:
    """Return the part of an average, (time, channels), that does not move. It has no offset."""
    level = average[_baseline_in(given, fit)].mean(axis=0)
    return locked_part(average - level, given.times, fit.estimator._lobes, fit.layout)


def _baseline_in(given: NamedEpochs, fit: FinalFit) -> slice:
    times = fit.layout.extended(fit.layout.lead).times[fit.baseline][[0, -1]]
    first, last = np.clip(np.searchsorted(given.times, times), 0, len(given.times) - 1)
    return slice(first, last + 1)


def _require_long_enough(given: NamedEpochs, layout: Layout) -> None:
    low, high = shifted_span(layout)
    slack = 1 / layout.rate + 1 / given.sfreq
    if layout.baseline and layout.baseline[0] / layout.rate < given.tmin - slack:
        raise UserError(f"The baseline begins before the epochs do, at {given.tmin:g} s.")
    if low < given.tmin - slack or high > given.times[-1] + slack:
        raise UserError(
            f"The epochs run from {given.tmin:g} to {given.times[-1]:g} s, but the windows with "
            f"their max_shift reach from {low:.2f} to {high:.2f} s. "
            "Cut longer epochs, or narrow the window or max_shift."
        )


def _said(findings: Findings | None) -> dict[str, Any]:
    """Return the fields that are those of `quality`, for all conditions together."""
    if not (findings and findings.pooled):
        untested: dict[str, Any] = {
            "response": None,
            "verdict": None,
            "p_value": np.nan,
            "warnings": [],
        }
        return untested | {name: {} for name in BY_COMPONENT}
    names = {field.name for field in fields(BatchResult)}
    said = {name: value for name, value in findings.pooled.quality().items() if name in names}
    for name, condition in findings.conditions.items() if len(findings.conditions) > 1 else ():
        results = condition.results
        if results.verdict.response != "present":
            said["warnings"].append(f"no response is found in {name!r}, so it is not compared")
        for warning in results.quality()["warnings"]:
            if warning not in said["warnings"]:
                said["warnings"].append(
                    warning if warning in results.notes else f"in {name!r}, {warning}"
                )
    return said


def _ongoing(
    given: NamedEpochs, layout: Layout, weights: Array, shifts: Array, amplitudes: Array | None
) -> Array:
    """Return each trial less its fitted components, at the input's own rate."""
    length = len(given.times)
    rows = np.rint((layout.times - given.tmin) * given.sfreq).clip(0, length - 1).astype(int)
    windows = tuple(
        ComponentWindow(window.name, int(rows[window.start]), int(rows[window.stop - 1]) + 1, 0)
        for window in layout.windows
    )
    native = Layout(given.sfreq, 0, length, windows)
    levelled = given.samples - middle(given.samples[:, : max(1, native.extent.start)])
    components = component_waveforms(levelled, weights, native, shifts, amplitudes)
    return ongoing_activity(given.samples, components, shifts, amplitudes)
