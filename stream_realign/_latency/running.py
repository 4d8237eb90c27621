"""A group's present state, as the fields of `template` and `quality`. Nothing here changes it."""

from typing import Any

import numpy as np

from stream_realign._arrays import Array
from stream_realign._base.stage import Summary
from stream_realign._detection.forecast import Timed, forecast
from stream_realign._latency.averages import worth
from stream_realign._latency.group import Group
from stream_realign._signal.layout import AR_ORDER, Layout
from stream_realign._signal.lobes import moving_spans
from stream_realign._signal.waveforms import tav


def add_summary(summary: Summary, group: Group) -> None:
    """Add the calibration's template, and the session's averages, `quality` and contrasts."""
    condition = group.names.index(summary.condition)
    scorer = group.scorer
    own = group.evidence.averages.get(condition)
    if condition in scorer.waveforms:
        layout = scorer.layout
        _add_template(summary, group, condition)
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

    description = group.description
    if description and description.measured_anew and summary.condition == group.latest:
        summary.messages += description.contrasts
    summary.peak = next(iter(summary.quality.get("peak", {}).values()), None)
    if scorer.ready and not group.scores_alone:
        mean_shifts = scorer.estimator.fitted.shifts.mean(axis=0)
        summary.peak = float(scorer.origin.latencies(mean_shifts)[0])


def detector_forecast(group: Group, name: str, frozen: bool) -> Array | None:
    """Return how well a detector finds this session's trials: see `forecast`."""
    learner = group.learner
    scorer = group.scorer
    condition = group.names.index(name)
    if not (learner.ready and learner.whitener) or learner.layout.extent != scorer.layout.extent:
        return None
    is_fixed = frozen and not scorer.follows and scorer.ready and condition in scorer.waveforms
    bayes = learner.reference.bayes
    weights = bayes.cleanness() * (learner.trials._conditions == condition)
    signal = learner.buffer.stretches(condition, learner.layout)
    trials = Timed(signal, bayes.components[0].mass, weights)
    fixed = scorer.filter_for(condition) if is_fixed else None
    return forecast(trials, learner.whitener, learner.layout, fixed)


def _add_template(summary: Summary, group: Group, condition: int) -> None:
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
    taps, crossings, roughness = scorer.filter_for(condition)
    names = [window.name for window in layout.windows]
    summary.arrays["matched_filter"] = taps.T
    summary.template |= {
        "anchors": dict(zip(names, scorer.origin.anchors.tolist(), strict=True)),
        "noise_rate": crossings * layout.rate,
        "roughness": roughness,
        "filter_start": float(layout.times[layout.extent][-1] - (len(taps) - 1) / layout.rate),
    }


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
