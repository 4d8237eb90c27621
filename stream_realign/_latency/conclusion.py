"""The final analysis of a session's kept epochs, as its last messages and final estimates."""

from collections.abc import Callable, Container, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import msgspec
import numpy as np

from stream_realign._acquisition.clock.floor import Placing
from stream_realign._arrays import Array
from stream_realign._base.stage import Revision
from stream_realign._latency.averages import realigned_average, variances, worth
from stream_realign._latency.cleaning import Surroundings
from stream_realign._latency.final import Condition, Findings, findings_of
from stream_realign._latency.final_fit import FinalFit, surroundings_of
from stream_realign._latency.kept import Series, Stored
from stream_realign._latency.late_channels import with_their_channels
from stream_realign._latency.origin import by_component
from stream_realign._latency.plain_average import plain_figures
from stream_realign._latency.population import FEWEST
from stream_realign._latency.timing import placed_anew
from stream_realign._signal.lobes import locked_part, moving_spans
from stream_realign._signal.waveforms import weighted_sum
from stream_realign._validation import listing
from stream_realign.config import Align
from stream_realign.messages import Contrast, Message, Quality, Template
from stream_realign.messages._summaries import is_final

_MOST_TRACES = 1000
_NEARLY_ALL = 0.9  # of a session's trials: with fewer epochs kept, its running results are better


def with_final_analysis(
    align: Align,
    kept: Sequence[Stored],
    placings: dict[int, Placing],
    summaries: list[Message],
    outlived: Callable[[str], AbstractContextManager[object]] = nullcontext,
    only: Container[str] | None = None,
) -> tuple[list[Message], list[Revision]]:
    """Return the last running `summaries` revised, and every trial's final estimates.

    Trials from before a reset or a change of the signal are analysed apart, for their estimates.
    Each group of conditions is analysed within `outlived`, so that a fault costs no other.
    `only` names the conditions to analyse, if not all. The others are still their neighbours.
    """
    by_series: dict[Any, dict[int, Stored]] = {}
    for epoch in kept:
        if not epoch.series.timed or (only is not None and epoch.condition not in only):
            continue
        by_series.setdefault((epoch.series.conditions, epoch.series.began), {})[epoch.trial] = epoch

    revisions: list[Revision] = []
    concluded: set[str] = set()
    restarts = _restarts(kept)

    @cache
    def surroundings(signal: Hashable, first: float, stop: float) -> Surroundings:
        alike = {
            e.trial: e for e in kept if first <= e.trial < stop and _signal_of(e.series) == signal
        }
        return surroundings_of(align, [alike[number] for number in sorted(alike)])

    for trials in sorted(by_series.values(), key=max, reverse=True):
        prior = trials.pop(0, None)
        epochs = [trials[number] for number in sorted(trials)]
        if not epochs:
            continue
        names = epochs[-1].series.conditions
        is_latest = concluded.isdisjoint(names)
        concluded.update(names)
        if len(epochs) < FEWEST:
            continue

        with outlived(f"in the final analysis of {listing(names)}"):
            placed, timing_sd = placed_anew(epochs, placings)
            chosen, note = with_their_channels(placed)
            fit = FinalFit(
                align,
                chosen,
                surroundings(_signal_of(epochs[-1].series), *_era_of(epochs, restarts)),
            )
            final = _estimates(fit, np.arange(len(chosen)), timing_sd)
            qualities = [each for each in summaries if isinstance(each, Quality)]
            running = sum(each.trials for each in qualities if each.condition in names)
            if is_latest and running and len(epochs) >= _NEARLY_ALL * running:
                findings = findings_of(fit, prior.load().samples if prior else None, timing_sd)
                summaries = _with_plain_figures(align, _revised(summaries, findings), names)
                if note:
                    summaries = [_with_note(each, findings, note) for each in summaries]
                conditions = findings.conditions.values()
                final = [
                    each for own in conditions for each in _estimates(own.fit, own.rows, timing_sd)
                ]
            revisions += sorted(final, key=lambda revision: revision[0])
    return summaries, revisions


def _restarts(kept: Sequence[Stored]) -> list[int]:
    """Return the trials with which some condition began again, after a reset."""
    beginnings: dict[tuple[str, ...], set[int]] = {}
    for epoch in kept:
        beginnings.setdefault(epoch.series.conditions, set()).add(epoch.series.began)
    return sorted(trial for own in beginnings.values() for trial in sorted(own)[1:])


def _era_of(epochs: Sequence[Stored], restarts: list[int]) -> tuple[float, float]:
    """Return the last restart up to these trials, and the next one after them."""
    first = max((trial for trial in restarts if trial <= epochs[0].trial), default=1)
    stop = min((trial for trial in restarts if trial > epochs[-1].trial), default=np.inf)
    return first, stop


def _signal_of(series: Series) -> Hashable:
    """Return what epochs must share to be cleaned alike."""
    layout = series.layout
    return series.channels, series.eog, layout.rate, layout.first, layout.length, layout.lead


def _estimates(fit: FinalFit, rows: Array, timing_sd: float) -> list[Revision]:
    return [
        (fit.kept[row].trial, by_component(fit.values[row], fit.layout.windows, timing_sd))
        for row in rows[fit.used[rows]]
    ]


def _revised(summaries: list[Message], findings: Findings) -> list[Message]:
    revised = []
    for message in summaries:
        if isinstance(message, Contrast) and message.conditions[0] in findings.conditions:
            continue
        if isinstance(message, Quality | Template) and message.condition in findings.conditions:
            condition = findings.conditions[message.condition]
            has_trials = condition.fit.used[condition.rows].any()
            if has_trials and isinstance(message, Quality):
                message = _with_results(message, condition)
            elif has_trials and isinstance(message, Template) and "realigned" in message.arrays:
                message = _with_averages(message, condition)
        revised.append(message)
    return revised + findings.contrasts


def _with_note(message: Message, findings: Findings, note: str) -> Message:
    """The running model may have begun again for a late electrode, and so counts other trials."""
    if not (isinstance(message, Quality) and message.condition in findings.conditions):
        return message
    trials = findings.conditions[message.condition].results.tested.trials
    return msgspec.structs.replace(message, trials=trials, warnings=[*message.warnings, note])


def _with_plain_figures(
    align: Align, summaries: list[Message], conditions: Container[str]
) -> list[Message]:
    templates = {each.condition: each for each in summaries if isinstance(each, Template)}
    revised = []
    for message in summaries:
        if isinstance(message, Quality) and message.condition in conditions:
            template = templates.get(message.condition)
            if template and is_final(template):
                fields = (
                    {"windows": template.windows},
                    template.arrays,
                    msgspec.structs.asdict(message),
                )
                figures = plain_figures(align, template.channels, *fields)
                message = msgspec.structs.replace(message, **figures)
        revised.append(message)
    return revised


def _with_results(quality: Quality, condition: Condition) -> Quality:
    fit = condition.fit
    fitted = np.isin(fit.rows, condition.rows[fit.used[condition.rows]])
    fields = condition.results.quality() | variances(fit.estimator, fit.trials, fitted)
    return msgspec.structs.replace(quality, **fields)


def _with_averages(template: Template, condition: Condition) -> Template:
    """Put a condition's averages and single trials, from their baseline on, into its template."""
    fit = condition.fit
    layout = fit.layout.extended(fit.layout.lead)
    times = layout.times[layout.extent]
    if template.arrays["times"].shape != times.shape or len(template.windows) != len(
        layout.windows
    ):
        return template  # the components were discovered only now, and `realigned` lacks them

    rows = condition.rows[fit.used[condition.rows]]
    shifts = fit.estimates.shifts - fit.estimates.shifts[rows].mean(axis=0)
    results = condition.results.quality()
    moves = shifts * (results["verdict"] == "aligned")
    channels = list(fit.series.channels)
    named = next(iter(results["peak_channel"].values()), template.trace_channel)
    channel = channels.index(named) if named in channels else 0
    shown = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_TRACES)).round().astype(int)]

    plain = np.zeros((layout.length, len(channels)), np.float32)
    traces = []
    for some, epochs in fit.epochs(rows, cleaned=False):
        epochs -= fit.levels(epochs)[:, None]
        plain += epochs.sum(axis=0) / len(rows)
        traces.append(epochs[np.isin(some, shown), fit.start :, channel])
    components, whole, locked = _realigned(fit, rows, moves)

    arrays = {
        "times": times,
        "session_realigned": components[:, layout.extent].mT,
        "session_locked": locked[layout.extent].T,
        "average": plain[layout.extent].T,
        "trace_times": layout.times[fit.start :],
        "epoch_average": plain[fit.start :].T,
        "epoch_realigned": whole[fit.start :].T,
        "traces": np.concatenate(traces),
        "trace_trials": np.array([fit.kept[row].trial for row in shown], float),
        "shifts": shifts[shown] / layout.rate,
    }
    nave = {"average": len(rows), "session_realigned": worth(fit.weights[rows])}
    return msgspec.structs.replace(
        template,
        arrays=template.arrays | arrays,
        nave=template.nave | nave,
        trace_channel=named,
        moving=moving_spans(fit.estimator._lobes, layout),
        baseline=tuple(layout.times[fit.baseline][[0, -1]].tolist()),
    )


def _realigned(fit: FinalFit, rows: Array, shifts: Array) -> tuple[Array, Array, Array]:
    """Return some trials' components, whole realigned average and locked part, from the lead on."""
    layout = fit.layout.extended(fit.layout.lead)
    fitted = fit.weights[fit.rows] * np.isin(fit.rows, rows)
    average = weighted_sum(fitted / (fitted.sum() + 1e-30), fit.whole)
    average -= fit.levels(average[None])
    locked = locked_part(average, layout.times, fit.estimator._lobes, layout)

    whole = np.zeros_like(locked)
    components = np.zeros((len(layout.windows), *locked.shape), np.float32)
    for some, epochs in fit.epochs(rows):
        epochs -= fit.levels(epochs)[:, None]
        share = fit.weights[some].sum() / fit.weights[rows].sum()
        its_components, its_whole = realigned_average(
            epochs, fit.weights[some], shifts[some], layout, locked
        )
        components += share * its_components
        whole += share * its_whole
    return components, whole, locked
