"""What a latency model has learned, as the fields of `template` and `quality` messages."""

from typing import Any

import numpy as np

from stream_realign._algorithms.erp.layout import AR_ORDER
from stream_realign._algorithms.erp.waveforms import (
    component_waveforms,
    shifted,
    tav,
    weighted_sum,
)
from stream_realign._arrays import Array
from stream_realign._engine.latency.model import LatencyModel
from stream_realign.messages import Quality


def current_waveforms(model: LatencyModel) -> Array:
    """Return the components in the estimator's frame; while calibrating, windows of the average."""
    trials, layout = model.trials, model.layout
    if model.origin:
        return model.estimator.template(trials)
    unmoved = np.zeros((len(trials.epochs), len(layout.windows)))
    return component_waveforms(trials.epochs, trials.weights, layout, unmoved, None)


def template_fields(model: LatencyModel, channels: list[str]) -> dict[str, Any]:
    """Return the template's fields. Its arrays end in (channels, times), as MNE's do."""
    trials, layout, origin = model.trials, model.layout, model.origin
    extent, times = layout.extent, layout.times
    average = weighted_sum(trials.weights / trials.weights.sum(), trials.epochs)[extent]
    offsets = origin.offset if origin else np.zeros(len(layout.windows))
    realigned = shifted(current_waveforms(model), -offsets, extent.start, extent.stop)
    whole = realigned.sum(axis=0)
    assert model.buffer.criterion
    clearest = int((whole.var(axis=0) * model.buffer.criterion.scale).argmax())
    arrays = {
        "times": times[extent],
        "realigned": realigned.mT,
        "average": average.T,
        "trace_times": times[AR_ORDER:],
        "traces": trials.epochs[:, AR_ORDER:, clearest].copy(),
    }
    fields: dict[str, Any] = {
        "rate": layout.rate,
        "feature": model.align.feature,
        "windows": {
            s.name: (float(times[s.start]), float(times[s.stop - 1])) for s in layout.windows
        },
        "trace_channel": channels[clearest],
        "arrays": arrays,
    }
    if origin:
        arrays["shifts"] = (model.estimator.fitted.shifts - offsets) / layout.rate
        taps, crossings = model.detector(whole)
        arrays["matched_filter"], fields["noise_rate"] = taps.T, crossings * layout.rate
        fields["anchors"] = dict(zip(fields["windows"], origin.anchors.tolist(), strict=True))
        fields["filter_start"] = float(times[extent][-1] - (len(taps) - 1) / layout.rate)
    return fields


def quality(model: LatencyModel, condition: str) -> Quality:
    """Return the window's dTAV, and the latest verdict."""
    trials, verdict, align = model.trials, model.verdict, model.align
    fields: dict[str, Any] = {"tuned": model.tuned if align.tune else None}
    if model.origin:
        before, after = model.estimator._tavs(trials)
        spread = model.estimator.fitted.shifts.std(axis=0) / model.layout.rate
        names = [span.name for span in model.layout.windows]
        fields |= {"tav_before": before, "tav_after": after, "dtav": before - after}
        fields["jitter_sd"] = dict(zip(names, spread.tolist(), strict=True))
    elif len(trials.epochs) > 1:
        fields["tav_before"] = tav(trials.epochs, trials.weights, model.layout)
    if verdict:
        fields |= {"p_value": verdict.p_value, "tested_at": model.tested_at}
        fields |= {"tested_dtav": verdict.dtav, "null_dtav": verdict.null}
        fields["verdict"] = "aligned" if verdict.aligned else "no_gain"
    return Quality(condition=condition, trials=model.buffer.learned, method=align.method, **fields)
