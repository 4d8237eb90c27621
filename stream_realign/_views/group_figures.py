"""A study's figures. The button beside each saves it as SVG."""

from typing import Any

import numpy as np

from stream_realign._arrays import Array
from stream_realign._channels import places_by_name
from stream_realign._views import plotting
from stream_realign._views.group_results import Band, GrandAverage
from stream_realign._views.waveform_figures import ChannelCurves, y_label

Estimate = tuple[float, tuple[float, float] | None]


class Bands(ChannelCurves):
    """Means across people with their 90 % intervals, on a channel that the reader chooses."""

    def __init__(
        self, title: str, bands: list[tuple[str, str, Band]], grand: GrandAverage, channel: str
    ) -> None:
        """`bands` have a name and a colour each."""
        super().__init__(title, with_bands=True)
        times = grand.first.times
        curves = []
        outlines = []
        for name, colour, band in bands:
            curves.append((plotting.label(name), colour, times, band.mean))
            known = np.isfinite(band.mean).any(axis=0)
            edges = (band.mean - band.reach)[:, known], (band.mean + band.reach)[:, known]
            outlines.append(("", colour, _around(times[known], times[known]), _around(*edges)))
        row = max(int(places_by_name([channel], grand.channels)[0]), 0)
        self._show(curves, grand.channels, row, outlines)
        self.layout.yaxis.axis_label = y_label(grand.first)
        self.layout.legend.update(location="top_left", background_fill_alpha=0.6)
        _for_print(self.layout)


def _around(below: Array, above: Array) -> Array:
    return np.concatenate([below, above[..., ::-1]], axis=-1)


def forest(title: str, estimates: dict[str, Estimate], line: float) -> Any:
    """Draw times with their intervals, one to a row, and a line to compare them with."""
    names = [plotting.label(name) for name in reversed(estimates)]
    plot = plotting.new_figure(
        plotting.label(title), "ms", "", y_range=names, height=100 + 22 * max(len(names), 4)
    )
    source = plotting.new_source("name", "value", "low", "high")
    rows = [
        [plotting.label(name), *(1000 * time for time in (value, *(interval or (value, value))))]
        for name, (value, interval) in estimates.items()
    ]
    plotting.fill(source, rows)
    plot.vspan(x=[1000 * line], color="black", line_dash="dashed")
    plot.segment("low", "name", "high", "name", color=plotting.REALIGNED, source=source)
    plot.scatter("value", "name", size=7, color=plotting.REALIGNED, source=source)
    return _for_print(plot)


def _for_print(plot: Any) -> Any:
    plot.output_backend = "svg"
    plot.toolbar.autohide = False
    return plot
