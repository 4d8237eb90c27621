"""A condition's averages and anchors, as the figures draw them."""

from dataclasses import dataclass

import numpy as np

from stream_realign._arrays import Array
from stream_realign._channels import unit_name
from stream_realign._views.session_view import ConditionView
from stream_realign._views.text import counted, shown_unit
from stream_realign.messages import Template
from stream_realign.messages._summaries import is_final

_NOTICEABLE = 0.1  # of an average's size


@dataclass(frozen=True)
class Averages:
    """Waveforms are (channels, times), over the whole epoch if the template has that."""

    template: Template
    times: Array  # ms
    plain: Array
    realigned: Array
    trusted: bool  # whether realigning has been shown to help
    peaks: dict[str, float]  # ms: each component's mean latency, or else its anchor
    channels: list[str]  # those in the unit of the response's channel
    unit: str
    named: str | None  # the channel on which the first peak is read
    weighted: bool  # whether `realigned` is not shifted, but differs from `plain` by its weights
    locked: Array | None  # within the windows: the part of `realigned` that does not move

    @property
    def best(self) -> Array:
        """The average on which the peaks were read."""
        return self.realigned if self.trusted or self.weighted else self.plain

    @property
    def best_name(self) -> str:
        unshifted = "artefacts weighted down" if self.weighted else "plain average"
        return "realigned" if self.trusted else unshifted

    @property
    def count(self) -> str:
        """Which trials the plain average holds."""
        held = self.template.nave.get("average") or len(self.template.arrays.get("traces", ()))
        return f"{'last ' * (held < self.template.trials)}{counted(held, 'trial')}"

    def extreme(self, component: str) -> str:
        """Return the sign of the largest channel at a component's peak, with its name."""
        values = np.nan_to_num(self.best[:, np.abs(self.times - self.peaks[component]).argmin()])
        row = int(np.abs(values).argmax())
        sign = "positive" if values[row] > 0 else "negative"
        return f"{sign}, and largest on {self.channels[row]}"

    @property
    def largest(self) -> int:
        """The channel on which the response is largest: at the peaks, or else in the windows."""
        if self.named in self.channels:
            return self.channels.index(self.named)
        if self.peaks:
            columns = [int(np.abs(self.times - time).argmin()) for time in self.peaks.values()]
        else:
            low, high = 1000 * self.template.arrays["times"][[0, -1]]
            columns = np.flatnonzero((self.times >= low) & (self.times <= high)).tolist()
        return int(np.abs(np.nan_to_num(self.best[:, columns])).max(axis=1).argmax())


def mean_shifts(view: ConditionView) -> Array:
    """Return how far each component's mean latency lies after its place in the template.

    A template keeps the anchor of its calibration. The figures show it at the mean latency.
    """
    template = view.template
    assert template
    shifts = template.arrays.get("shifts", ())
    if len(shifts) and view.quality and view.quality.peak and not is_final(template):
        return np.asarray(shifts.mean(axis=0))
    return np.zeros(len(template.windows))


def averages_of(view: ConditionView) -> Averages | None:
    """Return what there is to draw, or None before the first trial and after a reset."""
    template = view.template
    if not template or "realigned" not in template.arrays or not template.trials:
        return None
    arrays = template.arrays
    times, plain = arrays["times"], arrays["average"]
    parts, own_times = arrays["realigned"], times
    if "epoch_average" in arrays:
        times, plain = arrays["trace_times"], arrays["epoch_average"]
        if len(parts) == 1 or is_final(template):  # else each part has its own delay
            parts, own_times = arrays["epoch_realigned"][None], times
    realigned = np.zeros(plain.shape, np.float32)
    locked = None
    if template.moving:
        locked = np.array(
            [np.interp(times, arrays["times"], row, np.nan, np.nan) for row in arrays["locked"]]
        )
        realigned += np.nan_to_num(locked)
        parts = parts - np.nan_to_num(locked) if own_times is times else parts
    delays = mean_shifts(view)
    for part, delay in zip(parts, delays, strict=False):
        realigned += [np.interp(times - delay, own_times, row, 0, 0) for row in part]
    realigned[:, (times < own_times[0] + delays.min()) | (times > own_times[-1] + delays.max())] = (
        np.nan
    )
    quality, units = view.quality, template.channel_units
    peaks = template.anchors | (quality.peak if quality else {})
    if quality and (quality.peak_channel or quality.warnings):
        peaks = quality.peak
    shown = {name: 1000 * time for name, time in peaks.items()} if view.responds else {}
    trusted = view.aligned and template.shifted
    named = next(iter(quality.peak_channel.values()), None) if quality else None
    leading = named or template.trace_channel
    unit = units[template.channels.index(leading) if leading in template.channels else 0]
    rows = [row for row, other in enumerate(units) if unit_name(other) == unit_name(unit)]
    factor, channels = shown_unit(unit)[0], [template.channels[row] for row in rows]
    plain, realigned = factor * plain[rows], factor * realigned[rows]
    change = np.nanmax(np.abs(realigned - plain)) > _NOTICEABLE * np.abs(plain).max()
    weighted = is_final(template) and not trusted and bool(change)
    return Averages(
        template,
        1000 * times,
        plain,
        realigned,
        trusted,
        shown,
        channels,
        unit,
        named,
        weighted,
        None if locked is None else factor * locked[rows],
    )
