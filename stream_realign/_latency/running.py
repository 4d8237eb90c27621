"""A group's present state, as the fields of `template` and `quality`. Nothing here changes it."""

from collections.abc import Callable
from itertools import compress
from typing import Any

import numpy as np

from stream_realign._arrays import Array
from stream_realign._base.stage import Summary
from stream_realign._detection.forecast import Timed
from stream_realign._detection.matched_filter import Filter
from stream_realign._detection.rest import Stretch
from stream_realign._latency.averages import worth
from stream_realign._latency.group import Group
from stream_realign._latency.plain_average import plain_figures
from stream_realign._signal.layout import AR_ORDER, Layout
from stream_realign._signal.lobes import moving_spans
from stream_realign._signal.waveforms import tav
from stream_realign.messages import Template

_ALL_NOISE = 0.9
Rest = Callable[[], list[Stretch]]


def add_summary(summary: Summary, group: Group, rest: Rest) -> None:
    """Add the calibration's template, and the session's averages, `quality` and contrasts."""
    condition = group.names.index(summary.condition)
    scorer = group.scorer
    own = group.evidence.averages.get(condition)
    if condition in scorer.waveforms:
        layout = scorer.layout
        _add_template(summary, group, condition, rest)
    elif own:  # it has no calibration, and learning is frozen
        layout = group.learner.layout
        summary.arrays["realigned"] = own.components[:, layout.extent].mT
        summary.arrays["locked"] = own.locked_or_zero[layout.extent].T
        summary.template |= {"nave": {"realigned": worth(own.weights)}, "shifted": own.shifted}
    else:
        return

    times = layout.times
    summary.arrays["times"] = times[layout.extent]
    summary.template |= {
        "trials": scorer.trials_known(condition),
        "rate": layout.rate,
        "feature": group.setup.align.feature,
        "windows": layout.spans,
    }
    _add_session_averages(summary, group, condition, layout)
    summary.quality |= _quality(group, condition)
    summary.quality["noise_share"] = _noise_share(summary, group)
    if summary.quality["trials"]:
        setup = group.setup
        fields = summary.template, summary.arrays, summary.quality
        summary.quality |= plain_figures(setup.align, setup.channels, *fields)

    description = group.description
    if description and description.measured_anew and summary.condition == group.latest:
        summary.messages += description.contrasts
    summary.peak = next(iter(summary.quality.get("peak", {}).values()), None)
    if scorer.ready and not group.scores_alone:
        mean_shifts = scorer.estimator.fitted.shifts.mean(axis=0)
        summary.peak = float(scorer.origin.latencies(mean_shifts)[0])


def timed_trials(group: Group, name: str, frozen: Template | None) -> Timed | None:
    """Return this session's trials of a condition, for the detector's forecast."""
    learner = group.learner
    scorer = group.scorer
    if not (learner.ready and learner.whitener and scorer.ready):
        return None
    bayes = learner.reference.bayes
    is_own = learner.trials._conditions == group.names.index(name)
    weights = bayes.cleanness()[is_own]
    if learner.layout.extent != scorer.layout.extent or not weights.any():
        return None

    if scorer.follows:
        shifts = scorer.estimator.fitted.shifts[is_own]
    else:
        epochs = scorer.in_its_reference(learner.trials.epochs[is_own])
        shifts = scorer.estimator.estimate(epochs).shifts
    return Timed(
        stretches=list(compress(learner.buffer.stretches(), is_own)),
        mass=bayes.components[0].mass[is_own],
        weights=weights,
        whitener=learner.whitener,
        peak=float(scorer.origin.latencies(shifts.mean(axis=0))[0]),
        frozen=None if scorer.follows else frozen,
    )


def _add_template(summary: Summary, group: Group, condition: int, rest: Rest) -> None:
    scorer = group.scorer
    layout = scorer.layout
    waveforms = scorer.waveforms[condition]
    summary.arrays["realigned"] = scorer.realigned(condition).mT
    summary.arrays["locked"] = scorer.locked(condition).T
    summary.template["moving"] = (
        moving_spans(scorer.estimator._lobes, layout) if scorer.ready else {}
    )
    summary.template["nave"] = {"realigned": worth(waveforms.weights)}
    summary.template["shifted"] = waveforms.shifted
    if not scorer.ready:
        return
    early, whole, patterns = scorer.filters_for(condition, rest)
    names = [window.name for window in layout.windows]
    fields, arrays = describe_filters(early, whole, layout)
    summary.arrays |= arrays | {"patterns": patterns}
    summary.template |= fields
    summary.template["anchors"] = dict(zip(names, scorer.origin.anchors.tolist(), strict=True))


def describe_filters(
    early: Filter, whole: Filter, layout: Layout
) -> tuple[dict[str, Any], dict[str, Array]]:
    """Return the fields and the arrays of `template` that give its matched filters."""

    def start_of(made: Filter) -> float:
        return (layout.first + layout.extent.start + made.last - len(made.taps) + 1) / layout.rate

    fields = {
        "noise_rate": whole.rate * layout.rate,
        "roughness": whole.roughness,
        "rest": whole.rest / layout.rate,
        "filter_start": start_of(whole),
        "early_start": start_of(early),
    }
    return fields, {"matched_filter": whole.taps.T, "early_filter": early.taps.T}


def _add_session_averages(summary: Summary, group: Group, condition: int, layout: Layout) -> None:
    """Add this session's averages and single trials. Before its first trial they are empty."""
    learner = group.learner
    own = group.evidence.averages.get(condition)
    realigned = summary.arrays["realigned"]
    plain = group.evidence.plain_average(condition)

    criterion = (learner if own else group.scorer.source).buffer.criterion
    assert criterion
    shown = own.components[:, layout.extent].mT if own else realigned
    channel = int((shown.sum(axis=0).var(axis=1) * criterion.scale).argmax())
    rows = learner.trials._conditions == condition if learner.buffer.learned else np.zeros(0, bool)

    summary.template["trace_channel"] = group.setup.channels[channel]
    summary.template["nave"]["average"] = int(group.evidence.counts[condition])
    summary.arrays |= {
        "trace_times": layout.times[AR_ORDER:],
        "average": plain[layout.extent].T,
        "epoch_average": plain[AR_ORDER:].T,
        "epoch_realigned": own.whole.T if own else plain[AR_ORDER:].T,
        "traces": learner.buffer.epochs[rows, AR_ORDER:, channel],
    }
    if learner.ready:
        shifts = learner.estimator.fitted.shifts[rows] - group.session_zero
        summary.arrays["shifts"] = shifts / layout.rate
    elif group.scorer.ready:
        summary.arrays["shifts"] = np.zeros((rows.sum(), len(layout.windows)))
    if not group.scores_alone:
        summary.arrays["session_realigned"] = shown if own else 0 * realigned
        summary.arrays["session_locked"] = (
            own.locked_or_zero[layout.extent].T if own else 0 * realigned[0]
        )
        summary.template["nave"]["session_realigned"] = worth(own.weights) if own else 0


def _noise_share(summary: Summary, group: Group) -> float | None:
    """Compare the variance across today's trials with the power of the calibration's template."""
    layout = group.scorer.layout
    variance = summary.quality.get("tav_after")
    if not (variance and group.scorer.ready) or layout.units:
        return None
    whole = summary.arrays["realigned"].sum(axis=0) + summary.arrays["locked"]
    power = float(np.vdot(whole, whole)) / sum(window.width for window in layout.windows)
    worth_in_trials = max(summary.template["nave"]["realigned"], 1)
    return min(float(variance / worth_in_trials / max(power, 1e-300)), _ALL_NOISE)


def _quality(group: Group, condition: int) -> dict[str, Any]:
    learner = group.learner
    scorer = group.scorer
    align = group.setup.align
    fields: dict[str, Any] = {
        "trials": int(learner.buffer.counts[condition]),
        "method": align.method,
        "model_weight": group.model_weight,
        "anchor_settled": scorer.ready and all(scorer.origin.settled),
        "tuned": scorer.source.tuned if align.tune else None,
    }
    own = group.evidence.averages.get(condition)
    if own and group.description:
        return (
            fields | group.description.conditions[group.names[condition]].quality() | own.variances
        )
    if own and len(learner.trials.epochs) > 1:
        fields["tav_before"] = tav(learner.trials.epochs, learner.trials.weights, learner.layout)
    return fields
