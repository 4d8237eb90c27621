"""The figures of single trials, and of what changes as they come. `update` fills each."""

import numpy as np
from bokeh.models import ColorBar, LinearColorMapper

from stream_realign._views import plotting
from stream_realign._views.averages import mean_shifts
from stream_realign._views.plotting import TIME_AXIS, fill, label, new_figure, new_source, unit_of
from stream_realign._views.session_view import ConditionView


class TrialImage:
    """Single trials as an image. They are sorted by latency only if the latencies can be trusted.

    Sorted or realigned, noise looks like a response.
    """

    def __init__(self, realigned: bool) -> None:
        self._realigned, self._source = realigned, new_source("image", "x", "dw", "dh")
        self._colours = LinearColorMapper(palette=plotting.DIVERGING, nan_color="white")
        self.layout = plot = new_figure("", TIME_AXIS, "")
        plot.image(
            "image", x="x", y=0, dw="dw", dh="dh", source=self._source, color_mapper=self._colours
        )
        plot.x_range.range_padding = plot.y_range.range_padding = 0
        plot.grid.visible = False
        self._bar = ColorBar(color_mapper=self._colours, width=10, title_text_font_style="normal")
        plot.add_layout(self._bar, "right")

    def update(self, view: ConditionView) -> None:
        template = view.template
        if not template or not len(template.arrays.get("traces", ())):
            fill(self._source, [])
            return
        traces, times = template.arrays["traces"], template.arrays["trace_times"]
        limit = float(np.percentile(np.abs(traces), 98)) or 1.0
        by_latency = view.aligned and "shifts" in template.arrays
        if by_latency:
            shifts = template.arrays["shifts"][:, 0] - mean_shifts(view)[0]
            if self._realigned:
                pairs = zip(shifts, traces, strict=True)
                traces = np.array(
                    [np.interp(times + s, times, t, np.nan, np.nan) for s, t in pairs]
                )
            traces = traces[np.argsort(shifts, kind="stable")]
        step = 1000 * (times[1] - times[0])
        extent = 1000 * times[0] - step / 2, step * len(times), len(traces)
        fill(self._source, [(traces.astype(np.float32), *extent)])
        self._colours.update(low=-limit, high=limit)
        self._bar.title = unit_of(template)
        words = "realigned" if self._realigned else "as recorded"
        if self._realigned and len(template.windows) > 1:
            words += f" to {next(iter(template.windows))}"
        self.layout.title.text = label(f"Single trials on {template.trace_channel}, {words}")
        which = f"last {len(traces)} trials" if template.trials > len(traces) else "trials"
        self.layout.yaxis.axis_label = f"{which}, {'by latency' if by_latency else 'in order'}"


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


class Gain:
    """dTAV after each trial."""

    def __init__(self) -> None:
        self._source = new_source("trials", "dtav")
        self.layout = new_figure("Variance removed by realigning", "trials learned", "", height=220)
        self.layout.line("trials", "dtav", color=plotting.REALIGNED, source=self._source)
        self.layout.hspan(y=[0], color="black", alpha=0.3)

    def update(self, view: ConditionView) -> None:
        rows = [(q.trials, q.dtav) for q in view.qualities if q.dtav is not None]
        trials, dtav = np.array(rows).reshape(-1, 2).T
        self._source.data = {"trials": trials, "dtav": dtav}
        self.layout.yaxis.axis_label = f"dTAV ({unit_of(view.template)}²)"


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
