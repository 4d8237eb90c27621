"""The figures of averages. Each is built empty, and filled by `update`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from bokeh.models import CustomJS, Select

from stream_realign._arrays import Array
from stream_realign._views import plotting
from stream_realign._views.averages import Averages, averages_of
from stream_realign._views.plotting import (
    TIME_AXIS,
    fill,
    label,
    new_figure,
    new_source,
    unit_label,
)
from stream_realign._views.session_view import SessionView

_SHOW_CHANNEL = """
const row = Number(choice.value)
const values = bank.data.values.map((all, i) => {
    const count = shown.data.times[i].length
    return all.slice(row * count, (row + 1) * count)
})
shown.data = {...shown.data, values}
"""
Curve = tuple[str, str, Array, Array]  # name, colour, times, and values (channels, times)


def _time_figure(title: str, legend: bool = False) -> Any:
    plot = new_figure(title, TIME_AXIS, "", legend=legend)
    plot.hspan(y=[0], color="black", alpha=0.3)
    plot.x_range.range_padding = 0
    return plot


def y_label(averages: Averages) -> str:
    return f"{averages.template.feature} ({unit_label(averages.unit)})"


class ChannelCurves:
    """Curves on a channel that the reader chooses. It needs no server."""

    def __init__(self, title: str, with_bands: bool = False) -> None:
        self.chooser = Select(title="Channel", width=180)
        self._suggested = ""
        self._bank, self._shown = self._sources()
        self._shown.name = "curves"
        self.layout = _time_figure(title, legend=not with_bands)
        self._bands = self._sources() if with_bands else None
        if self._bands:
            shade = {"color": "colour", "fill_alpha": 0.18, "line_alpha": 0}
            self.layout.patches("times", "values", source=self._bands[1], **shade)
        self.layout.multi_line(
            "times",
            "values",
            color="colour",
            line_width=2,
            alpha=0.8,
            legend_field="name",
            source=self._shown,
        )

    def _sources(self) -> tuple[Any, Any]:
        """Return one with each curve's channels end to end, and one with the chosen channel."""
        bank = new_source("values")
        shown = new_source("name", "colour", "times", "values")
        sources = {"bank": bank, "shown": shown, "choice": self.chooser}
        self.chooser.js_on_change("value", CustomJS(args=sources, code=_SHOW_CHANNEL))
        return bank, shown

    def _show(
        self,
        curves: list[Curve],
        channels: list[str],
        suggested: int,
        outlines: Sequence[Curve] = (),
    ) -> None:
        """Follow the suggested channel until the reader chooses another."""
        chooser = self.chooser
        chooser.options = [(str(i), label(name)) for i, name in enumerate(channels)]
        follows = chooser.value == self._suggested or int(chooser.value) >= len(channels)
        row = suggested if follows else int(chooser.value)
        layers = [(self._bank, self._shown, curves)]
        layers += [(*self._bands, list(outlines))] if self._bands else []
        for bank, shown, layer in layers:
            fill(bank, [[values.ravel()] for *_, values in layer])
            fill(shown, [(*rest, values[row]) for *rest, values in layer])
        if follows:
            self._suggested = chooser.value = str(row)


class _Anchors:
    """A labelled line at each component's anchor."""

    def __init__(self, plot: Any) -> None:
        self._source = new_source("time", "top", "words")
        plot.vspan(x="time", color="black", line_dash="dashed", source=self._source)
        font = {"text_font_size": "12px", "text_baseline": "bottom", "x_offset": 4}
        plot.text("time", "top", "words", source=self._source, **font)

    def update(self, peaks: dict[str, float], top: float) -> None:
        rows = [
            (time, top, label(f"{name} {time:.{int(abs(time) < 50)}f} ms"))
            for name, time in peaks.items()
        ]
        fill(self._source, rows)


class Waveforms(ChannelCurves):
    """The plain average against the realigned one, on one channel."""

    def __init__(self) -> None:
        super().__init__("")
        self._anchors = new_source("time")
        self.layout.legend.ncols = 3
        self._lines = self.layout.vspan(
            x="time",
            color="black",
            line_dash="dashed",
            legend_label="mean latency",
            source=self._anchors,
        )

    def update(self, averages: Averages | None) -> None:
        fill(self._anchors, [[time] for time in averages.peaks.values()] if averages else [])
        self.layout.legend[0].items[-1].visible = bool(averages and averages.peaks)
        if not averages:
            self._show([], [], 0)
            return
        curves = [("plain average", plotting.PLAIN, averages.times, averages.plain)]
        if averages.trusted or averages.weighted:
            curves.append((averages.best_name, plotting.REALIGNED, averages.times, averages.best))
        if averages.locked is not None and averages.peaks:
            moving = averages.best - averages.locked
            curves.append(("locked part", plotting.LOCKED, averages.times, averages.locked))
            curves.append(("moving part", plotting.MOVING, averages.times, moving))
        self._show(curves, averages.channels, averages.largest)
        self.layout.yaxis.axis_label = y_label(averages)
        self.layout.title.text = f"Chosen channel, {averages.count}"


class Butterfly:
    """All channels at once, with the components' windows shaded."""

    def __init__(self) -> None:
        self._curves, self._windows = new_source("times", "values"), new_source("low", "high")
        self.layout = plot = _time_figure("")
        shade = {"fill_color": plotting.REALIGNED, "fill_alpha": 0.07, "line_color": None}
        plot.vstrip("low", "high", source=self._windows, **shade)
        plot.multi_line("times", "values", color="#333333", alpha=0.5, source=self._curves)
        plot.y_range.range_padding = 0.2
        self._anchors = _Anchors(plot)

    def update(self, averages: Averages | None) -> None:
        if not averages:
            fill(self._curves, [])
            self._anchors.update({}, 0)
            return
        fill(self._curves, [(averages.times, values) for values in averages.best])
        spans = [*averages.template.windows.values(), *averages.template.moving.values()]
        fill(self._windows, [(1000 * start, 1000 * end) for start, end in spans])
        self._anchors.update(averages.peaks, float(np.nanmax(averages.best)))
        self.layout.yaxis.axis_label = y_label(averages)
        shaded = "darker: timed" if averages.template.moving else "shaded: window"
        self.layout.title.text = f"All channels, {averages.best_name} ({shaded})"


class Overlay(ChannelCurves):
    """Every condition's plain average, which can be compared with or without a contrast."""

    def __init__(self) -> None:
        super().__init__("Plain average of each condition on the chosen channel")
        self.layout.legend.ncols = 10

    def update(self, view: SessionView) -> None:
        found = {name: a for name, c in view.conditions.items() if (a := averages_of(c))}
        if not found:
            self._show([], [], 0)
            return
        leading = max(
            found.values(), key=lambda a: (bool(a.peaks), np.abs(a.plain[a.largest]).max())
        )
        channels, colours = leading.channels, plotting.COMPONENTS
        curves = [
            (label(name), colours[i % len(colours)], each.times, each.plain)
            for i, (name, each) in enumerate(found.items())
            if each.channels == channels
        ]
        self._show(curves, channels, leading.largest)
        self.layout.yaxis.axis_label = y_label(leading)
