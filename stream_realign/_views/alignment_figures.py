"""The figures of one condition's alignment. Each is built empty, and filled by `update`."""

from typing import Any

import numpy as np
from bokeh.layouts import column, row
from bokeh.models import ColorBar, ColumnDataSource, CustomJS, LinearColorMapper, Select
from bokeh.palettes import RdBu11, interp_palette

from stream_realign._views import plotting
from stream_realign._views.plotting import TIME_AXIS, label, new_figure
from stream_realign._views.session_view import ConditionView
from stream_realign.messages import Template

_SHOW_CHANNEL = """
const count = shown.data.time.length, start = Number(choice.value) * count
const part = (name) => bank.data[name].slice(start, start + count)
shown.data = {time: shown.data.time, average: part("average"), realigned: part("realigned")}
"""


def _unit(template: Template | None) -> str:
    return label(template.unit if template and template.unit else "signal unit")


class Waveforms:
    """The plain average against the realigned template, on a channel of the reader's choice."""

    def __init__(self) -> None:
        self._bank = ColumnDataSource({"average": [], "realigned": []})  # all channels, end to end
        self._shown = ColumnDataSource({"time": [], "average": [], "realigned": []})
        self._choice = Select(title="Channel", width=180)
        self._suggested = ""
        sources = {"bank": self._bank, "shown": self._shown, "choice": self._choice}
        self._choice.js_on_change("value", CustomJS(args=sources, code=_SHOW_CHANNEL))
        self._plot = plot = new_figure(
            "Plain average and realigned template", TIME_AXIS, "", legend=True
        )
        lines = {"source": self._shown, "line_width": 2}
        plot.line("time", "average", color=plotting.PLAIN, legend_label="plain average", **lines)
        self._line = plot.line(
            "time", "realigned", color=plotting.REALIGNED, legend_label="realigned", **lines
        )
        self.chooser, self.layout = self._choice, plot

    def update(self, view: ConditionView) -> None:
        template = view.template
        if not template or "realigned" not in template.arrays:
            self._shown.data = {name: [] for name in self._shown.data}
            return
        average, realigned = template.arrays["average"], template.arrays["realigned"].sum(axis=0)
        self._bank.data = {"average": average.ravel(), "realigned": realigned.ravel()}
        self._choice.options = [(str(i), label(name)) for i, name in enumerate(template.channels)]
        if self._choice.value == self._suggested or int(self._choice.value) >= len(average):
            self._suggested = self._choice.value = str(
                template.channels.index(template.trace_channel or "")
            )
        channel, times = int(self._choice.value), 1000 * template.arrays["times"]
        self._shown.data = {
            "time": times,
            "average": average[channel],
            "realigned": realigned[channel],
        }
        self._plot.yaxis.axis_label = f"{template.feature} ({_unit(template)})"
        trusted = view.quality and view.quality.verdict == "aligned"
        self._line.glyph.line_dash = "solid" if trusted else "dashed"
        self._plot.title.text = "Plain average and realigned template" + " (not trusted)" * (
            not trusted
        )


class TrialImages:
    """Single trials before and after alignment, sorted by the first component's latency."""

    def __init__(self) -> None:
        self._colours = LinearColorMapper(palette=interp_palette(RdBu11, 64), nan_color="white")
        self._plots = [new_figure("", TIME_AXIS, "trials, by latency") for _ in range(2)]
        self._sources = [
            ColumnDataSource({k: [] for k in ("image", "x", "dw", "dh")}) for _ in range(2)
        ]
        for plot, source in zip(self._plots, self._sources, strict=True):
            plot.image(
                "image", x="x", y=0, dw="dw", dh="dh", source=source, color_mapper=self._colours
            )
            plot.x_range.range_padding = plot.y_range.range_padding = 0
            plot.grid.visible = False
        self._bar = ColorBar(color_mapper=self._colours, width=10, title_text_font_style="normal")
        self._plots[1].add_layout(self._bar, "right")
        self.layouts = self._plots

    def update(self, view: ConditionView) -> None:
        template = view.template
        if not template or "traces" not in template.arrays:
            for source in self._sources:
                source.data = {name: [] for name in source.data}
            return
        traces, times = template.arrays["traces"], template.arrays["trace_times"]
        shifts = (
            template.arrays["shifts"][:, 0]
            if "shifts" in template.arrays
            else np.zeros(len(traces))
        )
        order = np.argsort(shifts, kind="stable")
        moved = np.array(
            [np.interp(times + shifts[i], times, traces[i], np.nan, np.nan) for i in order]
        )
        limit = float(np.percentile(np.abs(traces), 98)) or 1.0
        self._colours.update(low=-limit, high=limit)
        self._bar.title = _unit(template)
        step = times[1] - times[0]
        extent = {
            "x": [1000 * (times[0] - step / 2)],
            "dw": [1000 * step * len(times)],
            "dh": [len(traces)],
        }
        panels = zip(
            self._plots,
            self._sources,
            (traces[order], moved),
            ("as recorded", "realigned"),
            strict=True,
        )
        for plot, source, image, words in panels:
            source.data = {"image": [image.astype(np.float32)], **extent}
            plot.title.text = label(f"Single trials on {template.trace_channel}, {words}")


class Latencies:
    """Each trial's latency and interval as published, and where trials were rejected."""

    def __init__(self) -> None:
        self._points = ColumnDataSource(
            {k: [] for k in ("trial", "latency", "low", "high", "colour", "name")}
        )
        self._rejected = ColumnDataSource({"trial": []})
        self.layout = plot = new_figure(
            "Latencies with 90 % intervals", "trial", "latency (ms)", legend=True
        )
        plot.segment(
            "trial", "low", "trial", "high", color="colour", alpha=0.4, source=self._points
        )
        plot.scatter(
            "trial", "latency", color="colour", size=5, legend_field="name", source=self._points
        )
        self._lines = plot.vspan(
            x="trial", color=plotting.REJECTED, alpha=0.5, line_dash="dotted", source=self._rejected
        )

    def update(self, view: ConditionView) -> None:
        rows: list[Any] = [
            (
                trial.trial,
                *(1000 * v for v in (e.latency, *(e.interval or (np.nan, np.nan)))),
                plotting.COMPONENTS[k],
                label(name),
            )
            for trial in view.trials
            for k, (name, e) in enumerate(trial.components.items())
            if e.latency is not None
        ]
        self._points.data = _columns(self._points, rows)
        rejected = [trial.trial for trial in view.trials if trial.status == "rejected"]
        self._rejected.data = {"trial": rejected}
        intervals = " with 90 % intervals" if any(np.isfinite(row[2]) for row in rows) else ""
        self.layout.title.text = f"Latencies{intervals}" + " (dotted: rejected trials)" * bool(
            rejected
        )


class Gain:
    """dTAV after each trial, and each test of it against the null."""

    def __init__(self) -> None:
        self._running, self._tested, self._null = (
            ColumnDataSource({"trials": [], "dtav": []}) for _ in range(3)
        )
        running = new_figure("Variance removed by realigning", "trials learned", "")
        running.line("trials", "dtav", color=plotting.REALIGNED, source=self._running)
        tests = new_figure(
            "dTAV against its null", "trials learned", "dTAV (% of whitened TAV)", legend=True
        )
        styles = {
            "null: no jitter": (self._null, {"color": plotting.PLAIN, "alpha": 0.6}),
            "this session": (
                self._tested,
                {"color": plotting.REALIGNED, "size": 11, "marker": "diamond"},
            ),
        }
        for name, (source, style) in styles.items():
            tests.scatter("trials", "dtav", legend_label=name, source=source, **style)
        self.layouts = running, tests
        for plot in self.layouts:
            plot.hspan(y=[0], color="black", alpha=0.3)

    def update(self, view: ConditionView) -> None:
        tests = {q.tested_at: q for q in view.qualities if q.tested_at}
        running = [(q.trials, q.dtav) for q in view.qualities if q.dtav is not None]
        tested = [(at, 100 * (q.tested_dtav or 0)) for at, q in tests.items()]
        null = [(at, 100 * value) for at, q in tests.items() for value in q.null_dtav]
        for source, rows in ((self._running, running), (self._tested, tested), (self._null, null)):
            source.data = _columns(source, rows)
        self.layouts[0].yaxis.axis_label = f"dTAV, all channels ({_unit(view.template)}²)"


def _columns(source: ColumnDataSource, rows: list[Any]) -> dict[str, Any]:
    return {name: [values[i] for values in rows] for i, name in enumerate(source.data)}


class AlignmentFigures:
    """All four, laid out."""

    def __init__(self) -> None:
        waveforms, images, latencies, gain = self._parts = (
            Waveforms(),
            TrialImages(),
            Latencies(),
            Gain(),
        )
        wide = {"sizing_mode": "stretch_width"}
        rows = (
            row(waveforms.layout, *images.layouts, **wide),
            row(latencies.layout, *gain.layouts, **wide),
        )
        self.layout = column(waveforms.chooser, *rows, **wide)

    def update(self, view: ConditionView) -> None:
        for part in self._parts:
            part.update(view)
