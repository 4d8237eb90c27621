"""What an aligner has learned, as the fields of `template` and `quality` messages."""

from typing import Any

import numpy as np

from stream_realign._algorithms.align.layout import LEAD
from stream_realign._algorithms.align.waveforms import (
    component_waveforms,
    shifted,
    tav,
    weighted_sum,
)
from stream_realign._arrays import Array
from stream_realign._engine.aligner import Aligner
from stream_realign.messages import Quality


def current_waveforms(aligner: Aligner) -> Array:
    """Return the components in the estimator's frame; while calibrating, windows of the average."""
    trials, layout = aligner.trials, aligner.layout
    if aligner.reference:
        return aligner.estimator.template(trials)
    unmoved = np.zeros((len(trials.epochs), len(layout.spans)))
    return component_waveforms(trials.epochs, trials.weights, layout, unmoved, None)


def template_fields(aligner: Aligner, channels: list[str]) -> dict[str, Any]:
    """Return the template's fields. Its arrays end in (channels, times), as MNE's do."""
    trials, layout, reference = aligner.trials, aligner.layout, aligner.reference
    extent, times = layout.extent, layout.times
    average = weighted_sum(trials.weights / trials.weights.sum(), trials.epochs)[extent]
    offsets = reference.offset if reference else np.zeros(len(layout.spans))
    realigned = shifted(current_waveforms(aligner), -offsets, extent.start, extent.stop)
    whole = realigned.sum(axis=0)
    assert aligner.window.screen
    clearest = int((whole.var(axis=0) * aligner.window.screen.scale).argmax())
    arrays = {
        "times": times[extent],
        "realigned": realigned.mT,
        "average": average.T,
        "trace_times": times[LEAD:],
        "traces": trials.epochs[:, LEAD:, clearest].copy(),
    }
    fields: dict[str, Any] = {
        "rate": layout.rate,
        "feature": aligner.align.feature,
        "windows": {
            s.name: (float(times[s.start]), float(times[s.stop - 1])) for s in layout.spans
        },
        "trace_channel": channels[clearest],
        "arrays": arrays,
    }
    if reference:
        arrays["shifts"] = (aligner.estimator.fitted.shifts - offsets) / layout.rate
        taps, crossings = aligner.detector(whole)
        arrays["matched_filter"], fields["noise_rate"] = taps.T, crossings * layout.rate
        fields["anchors"] = dict(zip(fields["windows"], reference.anchors.tolist(), strict=True))
        fields["filter_start"] = float(times[extent][-1] - (len(taps) - 1) / layout.rate)
    return fields


def quality(aligner: Aligner, condition: str) -> Quality:
    """Return the window's dTAV, and the latest verdict."""
    trials, verdict, align = aligner.trials, aligner.verdict, aligner.align
    fields: dict[str, Any] = {"tuned": aligner.tuned if align.tune else None}
    if aligner.reference:
        before, after = aligner.estimator.tavs(trials)
        spread = aligner.estimator.fitted.shifts.std(axis=0) / aligner.layout.rate
        names = [span.name for span in aligner.layout.spans]
        fields |= {"tav_before": before, "tav_after": after, "dtav": before - after}
        fields["jitter_sd"] = dict(zip(names, spread.tolist(), strict=True))
    elif len(trials.epochs) > 1:
        fields["tav_before"] = tav(trials.epochs, trials.weights, aligner.layout)
    if verdict:
        fields |= {"p_value": verdict.p_value, "tested_at": aligner.tested_at}
        fields |= {"tested_dtav": verdict.dtav, "null_dtav": verdict.null}
        fields["verdict"] = "aligned" if verdict.aligned else "no_gain"
    return Quality(
        condition=condition, trials=aligner.window.learned, method=align.method, **fields
    )
