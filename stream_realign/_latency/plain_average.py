"""The figures that researchers know from a plain average (Luck, 2014, chapter 9)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stream_realign._arrays import Array
from stream_realign._channels import places_by_name
from stream_realign.config import Align

_POINTS = 200  # at which a window is read
_SIGNS = {"positive": 1.0, "negative": -1.0}


def plain_figures(
    align: Align,
    channels: list[str],
    template: Mapping[str, Any],
    arrays: Mapping[str, Array],
    quality: Mapping[str, Any],
) -> dict[str, Any]:
    """Return the fields of `quality`, given the others and those of `template`.

    A component that has no peak has them only if the config names its channel.
    """
    fields: dict[str, Any] = {"area_channel": {}, "area_latency": {}, "mean_amplitude": {}}
    for name, span in template["windows"].items():
        asked = align.components.get(name)
        channel = quality.get("peak_channel", {}).get(name) or (asked.channel if asked else None)
        row = int(places_by_name([channel or ""], channels)[0])
        if row < 0:
            continue

        start, end = asked.window if asked else span
        times = np.linspace(start, end, _POINTS)
        values = np.interp(times, arrays["trace_times"], arrays["epoch_average"][row])
        fields["area_channel"][name] = channels[row]
        fields["mean_amplitude"][name] = float(values.mean())
        sign = _SIGNS.get(asked.polarity or "") if asked else None
        sign = sign or np.sign(quality.get("amplitude", {}).get(name, 0))
        if (latency := _half_area(times, np.maximum(sign * values, 0))) is not None:
            fields["area_latency"][name] = latency
    return fields


def _half_area(times: Array, heights: Array) -> float | None:
    area = np.r_[0, np.cumsum(heights[1:] + heights[:-1])]
    return float(np.interp(area[-1] / 2, area, times)) if area[-1] > 0 else None
