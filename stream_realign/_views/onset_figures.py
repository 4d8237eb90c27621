"""The figures of one condition's broadband onsets."""

import numpy as np
from bokeh.layouts import row
from bokeh.models import ColumnDataSource, FixedTicker, HoverTool
from bokeh.palettes import Viridis256, interp_palette

from stream_realign._views import plotting
from stream_realign._views.plotting import TIME_AXIS, fill, label, new_figure, new_source
from stream_realign._views.session_view import ConditionView
from stream_realign.messages import NetworkChannel

_TRIALS = 100  # in the raster
_LABELLED = 40  # channels; beyond that only some get a label
_IN_THE_LEGEND = 20  # channels; of more, the pointer names each line
_COLOURS = {"outlier": plotting.REJECTED, "a trial (use the mean)": plotting.PLAIN}


class OnsetFigures:
    """The onset raster, earliest channel on top, and the onset-locked envelopes."""

    def __init__(self) -> None:
        self._onsets = ColumnDataSource({"latency": [], "row": [], "colour": [], "kind": []})
        self._medians = new_source("latency", "row", "low", "high", "name")
        self._envelopes = ColumnDataSource({"time": [], "z": [], "colour": [], "name": []})
        self._raster = raster = new_figure(
            "Onsets in single trials", TIME_AXIS, "channel, in order of onset", legend=True
        )
        raster.scatter(
            "latency",
            "row",
            size=4,
            color="colour",
            alpha=0.6,
            legend_field="kind",
            source=self._onsets,
        )
        dash = {"marker": "dash", "angle": np.pi / 2, "size": 18, "line_width": 2, "color": "black"}
        raster.scatter("latency", "row", legend_field="name", source=self._medians, **dash)
        raster.segment(
            "low", "row", "high", "row", color="black", line_width=2, source=self._medians
        )
        raster.y_range.flipped = True
        self._locked = new_figure(
            "Onset-locked envelope, darkest for the earliest channel",
            "time from onset (ms)",
            "envelope (z)",
            legend=True,
        )
        self._locked.legend.ncols = 5
        self._locked.add_tools(HoverTool(tooltips="@name"))
        self._locked.multi_line(
            "time",
            "z",
            color="colour",
            line_width=2,
            alpha=0.8,
            legend_field="name",
            source=self._envelopes,
        )
        self.layout = row(raster, self._locked, sizing_mode="stretch_width")

    def update(self, view: ConditionView) -> None:
        channels = view.network.channels if view.network else {}
        self.layout.visible = bool(channels)
        rows, trials = {name: i for i, name in enumerate(channels)}, list(view.trials)[-_TRIALS:]
        untimed = {
            n for n, c in channels.items() if c.mean_onset is not None and not c.single_trials
        }
        dots = [
            (
                1000 * latency,
                rows[name] + 0.6 * (k / len(trials) - 0.5),
                name in trial.outliers,
                name,
            )
            for k, trial in enumerate(trials)
            for name, latency in trial.onsets.items()
            if name in rows
        ]
        kinds = [
            "outlier"
            if outlier
            else "a trial (use the mean)"
            if name in untimed
            else "onset in a trial"
            for _, _, outlier, name in dots
        ]
        self._onsets.data = {
            "latency": [dot[0] for dot in dots],
            "row": [dot[1] for dot in dots],
            "colour": [_COLOURS.get(kind, plotting.REALIGNED) for kind in kinds],
            "kind": kinds,
        }
        fill(self._medians, [_centre(channel, i) for i, channel in enumerate(channels.values())])
        self._raster.yaxis.ticker = FixedTicker(
            ticks=list(rows.values())[:: len(rows) // _LABELLED + 1]
        )
        self._raster.yaxis.major_label_overrides = {i: label(name) for name, i in rows.items()}
        self._raster.height = self._locked.height = max(320, 110 + 15 * min(len(rows), _LABELLED))
        arrays = view.template.arrays if view.template else {}
        envelopes = list(arrays.get("envelope", []))
        names = view.template.envelope_channels if view.template and envelopes else []
        by_onset = interp_palette(Viridis256[:224], len(rows) + 1)
        self._envelopes.data = {
            "time": [1000 * arrays["envelope_times"] for _ in envelopes],
            "z": envelopes,
            "colour": [by_onset[rows.get(name, -1)] for name in names],
            "name": [label(name) for name in names],
        }
        self._locked.legend.visible = len(names) <= _IN_THE_LEGEND


def _centre(channel: NetworkChannel, row: int) -> tuple[float, int, float, float, str]:
    """Return the mean onset and its interval in ms, or else the median."""
    mean = channel.mean_onset
    time = channel.median_onset if mean is None else mean
    low, high = channel.mean_onset_interval or (time, time)
    name = "median" if mean is None else "mean, with 90 % interval"
    return 1000 * time, row, 1000 * low, 1000 * high, name
