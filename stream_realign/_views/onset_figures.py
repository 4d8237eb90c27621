"""The figures of one condition's broadband onsets."""

import numpy as np
from bokeh.layouts import row
from bokeh.models import ColumnDataSource, FixedTicker

from stream_realign._views import plotting
from stream_realign._views.plotting import TIME_AXIS, label, new_figure
from stream_realign._views.session_view import ConditionView

_TRIALS = 100  # in the raster
_LABELLED = 40  # channels; beyond that only some get a label


class OnsetFigures:
    """The onset raster, earliest channel on top, and the onset-locked envelopes."""

    def __init__(self) -> None:
        self._onsets = ColumnDataSource({"latency": [], "row": [], "colour": [], "kind": []})
        self._medians = ColumnDataSource({"latency": [], "row": []})
        self._envelopes = ColumnDataSource({"time": [], "z": []})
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
        raster.scatter("latency", "row", legend_label="median", source=self._medians, **dash)
        raster.y_range.flipped = True
        self._locked = new_figure(
            "Onset-locked envelope, a line for each channel", "time from onset (ms)", "envelope (z)"
        )
        self._locked.multi_line(
            "time", "z", color=plotting.REALIGNED, alpha=0.6, source=self._envelopes
        )
        self.layout = row(raster, self._locked, sizing_mode="stretch_width")

    def update(self, view: ConditionView) -> None:
        channels = view.network.channels if view.network else {}
        self.layout.visible = bool(channels)
        rows, trials = {name: i for i, name in enumerate(channels)}, list(view.trials)[-_TRIALS:]
        dots = [
            (1000 * latency, rows[name] + 0.6 * (k / len(trials) - 0.5), name in trial.outliers)
            for k, trial in enumerate(trials)
            for name, latency in trial.onsets.items()
            if name in rows
        ]
        self._onsets.data = {
            "latency": [dot[0] for dot in dots],
            "row": [dot[1] for dot in dots],
            "colour": [plotting.REJECTED if dot[2] else plotting.REALIGNED for dot in dots],
            "kind": ["outlier" if dot[2] else "onset" for dot in dots],
        }
        medians = [1000 * channel.median_onset for channel in channels.values()]
        self._medians.data = {"latency": medians, "row": list(rows.values())}
        self._raster.yaxis.ticker = FixedTicker(
            ticks=list(rows.values())[:: len(rows) // _LABELLED + 1]
        )
        self._raster.yaxis.major_label_overrides = {i: label(name) for name, i in rows.items()}
        self._raster.height = self._locked.height = max(320, 110 + 15 * min(len(rows), _LABELLED))
        arrays = view.template.arrays if view.template else {}
        envelopes = list(arrays.get("envelope", []))
        self._envelopes.data = {
            "time": [1000 * arrays["envelope_times"] for _ in envelopes],
            "z": envelopes,
        }
