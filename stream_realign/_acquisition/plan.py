"""What a config and a signal's rate imply for every trial: how much to cut, and at what rate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from stream_realign._channels import unit_name
from stream_realign._errors import UserError
from stream_realign._signal.layout import AR_ORDER, Layout, make_layout, working_rate
from stream_realign._signal.resampling import LOBES
from stream_realign.config import Align, Config, Onsets

BEFORE = 10.0  # seconds before an epoch from which the noise is learned
LOCKED = (-0.2, 0.4)  # the onset-locked envelope's span
_LATE = 40.0  # seconds by which a marker may trail the end of its window
_PHASE_RATE = 8  # samples in a cycle of the phase band


@dataclass(frozen=True)
class Plan:
    """Times are seconds from the marker."""

    layout: Layout | None
    needed: tuple[float, float]  # a trial is rejected unless all of this is unbroken signal
    margin: float  # how long after that it is cut, so that filters have real samples to read
    potential_rate: float | None  # the least rate at which to keep the potential, if at all
    band: Onsets | None  # the settings of the envelope, if one is wanted

    @property
    def history(self) -> float:
        return BEFORE + self.needed[1] - self.needed[0] + self.margin + _LATE


def layout_for(align: Align, signal_rate: float) -> Layout:
    """Return the epochs' layout, or refuse windows that cannot work at this rate."""
    if align.discover and len(align.components) > 1:
        raise UserError("align.discover searches one range: keep a single entry in `components`.")
    rate = min(align.rate or working_rate(align.components, signal_rate), signal_rate)
    layout = make_layout(align.components, rate)
    for span in layout.windows:
        if span.width < 4:
            raise UserError(
                f"align.components.{span.name}.window holds fewer than 4 samples at {rate:g} Hz. "
                "Widen it; times are in seconds."
            )
    if layout.length > 2000:
        raise UserError(f"align.rate gives epochs of {layout.length} samples; the limit is 2000.")
    return _with_baseline(layout, align.baseline) if align.baseline else layout


def _with_baseline(layout: Layout, baseline: tuple[float, float]) -> Layout:
    low, high = shifted_span(layout)
    if baseline[0] < low - BEFORE or baseline[1] > high:
        raise UserError(
            f"align.baseline must lie between {low - BEFORE:.2f} and {high:.2f} s, where the "
            "last window ends at its `max_shift`. Times are in seconds."
        )
    for name, (start, end) in layout.spans.items():
        if baseline[0] < (start + end) / 2 < baseline[1]:
            raise UserError(
                f"align.baseline covers the middle of {name}'s window. "
                "End it before the response begins."
            )
    return replace(
        layout, baseline=(round(baseline[0] * layout.rate), round(baseline[1] * layout.rate))
    )


def shifted_span(layout: Layout) -> tuple[float, float]:
    """Return the times that some window reaches at some shift."""
    return (layout.first + AR_ORDER) / layout.rate, (layout.first + layout.length - 1) / layout.rate


def make_plan(config: Config, signal_rate: float, units: Sequence[str] = ()) -> Plan:
    """Work out the plan for a signal."""
    align, band = config.align, config.onsets
    layout, windows, rates, margin = None, [], [], 0.0
    if align:
        layout = layout_for(align, signal_rate).with_units([*map(unit_name, units)])
        windows.append(shifted_span(layout))
        windows += [align.baseline] if align.baseline else []
        margin = windows[0][1] + LOBES / layout.rate
        if align.feature == "envelope":
            band = band or Onsets()
        else:
            rates.append(4 * layout.rate)
    if config.onsets:
        windows += [config.onsets.baseline, config.onsets.task]
        if min(high - low for low, high in windows[-2:]) < 0.05:
            raise UserError("onsets.baseline and onsets.task must each last 0.05 s or more.")
        if config.onsets.phase_band:
            rates.append(_PHASE_RATE * config.onsets.phase_band[1])
    needed = min(low for low, _ in windows), max(high for _, high in windows)
    return Plan(
        layout,
        needed,
        max(0.0, margin - needed[1]) if align else 0.0,
        max(rates, default=None),
        band,
    )
