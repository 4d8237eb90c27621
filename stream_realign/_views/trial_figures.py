"""The figures of single trials, and of what changes as they come. `update` fills each."""

import numpy as np
from bokeh.models import ColorBar, LinearColorMapper

from stream_realign._views import plotting, response_times
from stream_realign._views.averages import mean_shifts
from stream_realign._views.plotting import (
    TIME_AXIS,
    fill,
    label,
    new_figure,
    new_source,
    unit_label,
)
from stream_realign._views.session_view import ConditionView
from stream_realign._views.text import shown_unit
from stream_realign.messages._summaries import is_final


class TrialImage:
    """Single trials as an image. They are sorted by latency only if the latencies can be trusted.

    Sorted or realigned, noise looks like a response.
    """

    def __init__(self, realigned: bool = False, by_response: bool = False) -> None:
        self._by_response = by_response
        self._realigned, self._source = realigned, new_source("image", "x", "dw", "dh")
        self._colours = LinearColorMapper(palette=plotting.DIVERGING, nan_color="white")
        self.layout = plot = new_figure("", TIME_AXIS, "")
        plot.image(
            "image", x="x", y=0, dw="dw", dh="dh", source=self._source, color_mapper=self._colours
        )
        self._responses = new_source("time", "row")
        plot.line("time", "row", color="black", line_width=2, source=self._responses)
        plot.x_range.range_padding = plot.y_range.range_padding = 0
        plot.grid.visible = False
        self._bar = ColorBar(color_mapper=self._colours, width=10, title_text_font_style="normal")
        plot.add_layout(self._bar, "right")

    def update(self, view: ConditionView) -> None:
        template = view.template
        if not template or not len(template.arrays.get("traces", ())):
            fill(self._source, [])
            return
        times, channel = template.arrays["trace_times"], template.trace_channel
        units = dict(zip(template.channels, template.channel_units, strict=True))
        unit = units.get(channel or "", "")
        traces = template.arrays["traces"] * shown_unit(unit)[0]
        limit = float(np.percentile(np.abs(traces), 90 if len(traces) < 30 else 98)) or 1.0
        order, moving = "in order", 0
        if "shifts" in template.arrays:
            moving = int((np.ptp(template.arrays["shifts"], axis=0) > 0).argmax())
        if self._by_response:
            answers = [
                view.response_times.get(int(n), np.nan) for n in template.arrays["trace_trials"]
            ]
            rows = np.argsort(answers, kind="stable")[: np.count_nonzero(np.isfinite(answers))]
            line = [(1000 * answers[row], place + 0.5) for place, row in enumerate(rows)]
            fill(self._responses, [point for point in line if point[0] <= 1000 * times[-1]])
            traces, order = traces[rows], "by response time (line)"
        elif view.aligned and "shifts" in template.arrays:
            shifts = template.arrays["shifts"][:, moving] - mean_shifts(view)[moving]
            if self._realigned:
                pairs = zip(shifts, traces, strict=True)
                traces = np.array(
                    [np.interp(times + s, times, t, np.nan, np.nan) for s, t in pairs]
                )
            traces, order = traces[np.argsort(shifts, kind="stable")], "by latency"
        step = 1000 * (times[1] - times[0])
        extent = 1000 * times[0] - step / 2, step * len(times), len(traces)
        fill(self._source, [(traces.astype(np.float32), *extent)])
        self._colours.update(low=-limit, high=limit)
        self._bar.title = unit_label(unit)
        words = "realigned" if self._realigned else "as recorded"
        if self._realigned and len(template.windows) > 1:
            words += f" to {list(template.windows)[moving]}"
        self.layout.title.text = label(f"Single trials on {template.trace_channel}, {words}")
        which = f"{'' if is_final(template) else 'last '}{len(traces)} trials"
        self.layout.yaxis.axis_label = (
            f"{which if template.trials > len(traces) else 'trials'}, {order}"
        )


class Latencies:
    """Each trial's latency and interval, final where there is one, and the rejected trials."""

    def __init__(self) -> None:
        self._points = new_source("trial", "latency", "low", "high", "colour", "name")
        self._rejected = new_source("trial")
        self.layout = plot = new_figure("", "trial", "latency (ms)", legend=True)
        self._bars = plot.segment(
            "trial", "low", "trial", "high", color="colour", alpha=0.4, source=self._points
        )
        plot.scatter(
            "trial", "latency", color="colour", size=4, legend_field="name", source=self._points
        )
        dotted = {"color": plotting.REJECTED, "alpha": 0.5, "line_dash": "dotted"}
        plot.vspan(x="trial", legend_label="rejected trial", source=self._rejected, **dotted)

    def update(self, view: ConditionView) -> None:
        rows = [
            (trial.trial, e.latency, *(e.interval or (np.nan, np.nan)), k, name)
            for trial in view.trials
            for k, (name, e) in enumerate(view.finals.get(trial.trial, trial.components).items())
            if e.latency is not None
        ]
        numbers = np.array([row[:4] for row in rows], np.float32).reshape(-1, 4)
        numbers[:, 1:] *= 1000
        names = {name: label(name) for name in {row[5] for row in rows}}
        colours = (
            plotting.COMPONENTS if view.aligned else [plotting.PLAIN, *plotting.COMPONENTS[1:]]
        )
        self._points.data = dict(
            zip(("trial", "latency", "low", "high"), numbers.T, strict=True)
        ) | {
            "colour": [colours[row[4]] for row in rows],
            "name": [names[row[5]] for row in rows],
        }
        rejected = [[trial.trial] for trial in view.trials if trial.status == "rejected"]
        fill(self._rejected, rejected)
        self.layout.legend[0].items[-1].visible = bool(rejected)
        self._bars.glyph.line_alpha = min(0.4, 40 / max(len(rows), 1))
        title = "Final latencies" if view.finals else "Latencies"
        title += " with 90 % intervals" * bool(np.isfinite(numbers[:, 2]).any())
        self.layout.title.text = title + " (not trusted)" * (not view.aligned)


class AgainstResponseTime:
    """Each trial's final latency against the participant's response time."""

    def __init__(self) -> None:
        self._points = new_source("response", "latency", "colour", "name")
        self.layout = plot = new_figure("", "response time (ms)", "latency (ms)", legend=True)
        plot.scatter(
            "response", "latency", color="colour", legend_field="name", source=self._points
        )

    def update(self, view: ConditionView) -> None:
        rows = [
            (*pair, plotting.colour(place), label(name))
            for place, (name, pairs) in enumerate(response_times.pairs(view).items())
            for pair in (1000 * pairs).tolist()
        ]
        fill(self._points, rows)
        found = ", ".join(f"{r.value:.2f}" for r in response_times.correlations(view).values())
        title = f"Latency against response time: Spearman's r = {found}"
        self.layout.title.text = title + " (not trusted)" * (not view.aligned)


class Gain:
    """dTAV after each trial."""

    def __init__(self) -> None:
        self._source = new_source("trials", "dtav")
        self.layout = new_figure("Variance removed by realigning", "trials", "", height=220)
        self.layout.line("trials", "dtav", color=plotting.REALIGNED, source=self._source)
        self.layout.hspan(y=[0], color="black", alpha=0.3)

    def update(self, view: ConditionView) -> None:
        rows = [(q.trials, q.dtav) for q in view.qualities if q.dtav is not None]
        rows = rows[:-1] if view.template and is_final(view.template) else rows  # another fit's
        trials, dtav = np.array(rows).reshape(-1, 2).T
        first = view.template.channel_units[0] if view.template and view.template.channels else ""
        unit = unit_label(first)
        self._source.data = {"trials": trials, "dtav": dtav * shown_unit(first)[0] ** 2}
        self.layout.yaxis.axis_label = f"dTAV ({unit}²)"


class RunningAuc:
    """The classifier's AUC as calibration goes on."""

    def __init__(self) -> None:
        self._source = new_source("trials", "auc", "low", "high")
        self.layout = plot = new_figure(
            "Classifier AUC so far, with its 90 % interval", "", "AUC", y_range=(0.4, 1.01)
        )
        plot.varea(
            "trials", "low", "high", color=plotting.REALIGNED, alpha=0.2, source=self._source
        )
        plot.line("trials", "auc", color=plotting.REALIGNED, line_width=2, source=self._source)
        plot.hspan(y=[0.5], color="black", alpha=0.3)

    def update(self, view: ConditionView) -> None:
        known = [q for q in view.qualities if q.auc is not None]
        fill(self._source, [(q.trials, q.auc, *(q.auc_interval or (q.auc, q.auc))) for q in known])
        self.layout.xaxis.axis_label = label(f"trials of {view.name}")
