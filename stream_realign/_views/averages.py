"""A condition's averages and anchors, as the figures draw them."""

from dataclasses import dataclass

import numpy as np

from stream_realign._arrays import Array
from stream_realign._views.session_view import ConditionView
from stream_realign.messages import Template


@dataclass(frozen=True)
class Averages:
    """Waveforms are (channels, times), over the whole epoch if the template has that."""

    template: Template
    times: Array  # ms
    plain: Array
    realigned: Array
    trusted: bool  # whether realigning has been shown to help
    peaks: dict[str, float]  # ms: each component's mean latency, or else its anchor

    @property
    def best(self) -> Array:
        """The realigned average if it can be trusted, or else the plain one."""
        return self.realigned if self.trusted else self.plain

    @property
    def best_name(self) -> str:
        return "realigned" if self.trusted else "plain average"

    @property
    def largest(self) -> int:
        """The channel on which the response is largest: at the peaks, or else in the windows."""
        if self.peaks:
            columns = [int(np.abs(self.times - time).argmin()) for time in self.peaks.values()]
        else:
            low, high = 1000 * self.template.arrays["times"][[0, -1]]
            columns = np.flatnonzero((self.times >= low) & (self.times <= high)).tolist()
        return int(np.abs(np.nan_to_num(self.best[:, columns])).max(axis=1).argmax())


def averages_of(view: ConditionView) -> Averages | None:
    """Return what there is to draw, or None before the first trial and after a reset."""
    template = view.template
    if not template or "realigned" not in template.arrays:
        return None
    arrays = template.arrays
    times, plain, realigned = arrays["times"], arrays["average"], arrays["realigned"].sum(axis=0)
    if "epoch_average" in arrays:
        whole, plain = arrays["trace_times"], arrays["epoch_average"]
        if len(template.windows) == 1:
            realigned = arrays["epoch_realigned"]
        else:  # each component has its own shifts, so no whole trial is realigned
            realigned = np.array([np.interp(whole, times, r, np.nan, np.nan) for r in realigned])
        times = whole
    peaks = template.anchors | (view.quality.peak if view.quality else {})
    shown = {name: 1000 * time for name, time in peaks.items()} if view.responds else {}
    trusted = view.aligned and template.shifted
    return Averages(template, 1000 * times, plain, realigned, trusted, shown)
