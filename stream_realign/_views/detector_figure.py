"""How well the detector will do with one condition's template."""

from bokeh.layouts import column
from bokeh.models import FixedTicker

from stream_realign._views import markup, plotting
from stream_realign._views.session_view import ConditionView


class DetectorFigure:
    """Held-out hits against false alarms, realigned beside plain."""

    def __init__(self) -> None:
        self._points = plotting.new_source("false_alarms", "realigned", "plain")
        self._plot = plot = plotting.new_figure(
            "Finding this response without markers",
            "false alarms a minute of rest",
            "responses found (%)",
            legend=True,
            x_axis_type="log",
            y_range=(0, 102),
            max_width=640,
        )
        for name, colour in (("realigned", plotting.REALIGNED), ("plain", plotting.PLAIN)):
            style = {"color": colour, "legend_label": f"{name} template", "source": self._points}
            plot.line("false_alarms", name, line_width=2, **style)
            plot.scatter("false_alarms", name, size=6, **style)
        caption = markup.caption(
            "What the detector is expected to find within 150 ms. Each trial "
            "was searched with a template made from the others, or with the calibration if that "
            "was frozen. Hits can fall where false alarms are many, since each keeps the detector "
            "quiet for a window's length. The figures are in detector.tsv."
        )
        self.layout = column(plot, markup.block(text=caption), sizing_mode="stretch_width")

    def update(self, view: ConditionView) -> None:
        table = view.template.arrays.get("detector") if view.template else None
        if table is not None:
            plotting.fill(self._points, (table[:, [0, 1, 3]] * (1, 100, 100)).tolist())
            rates = [float(f"{rate:.3g}") for rate in table[:, 0]]
            self._plot.xaxis.ticker = FixedTicker(ticks=rates)
            self._plot.xaxis.major_label_overrides = {rate: f"{rate:g}" for rate in rates}
