"""The `onsets` section."""

from typing import Annotated, Literal

from msgspec import Meta

from stream_realign.config._base import _Hertz, _require_rising, _Section, _Shift, _Time


class Onsets(_Section, frozen=True, kw_only=True):
    """Broadband onset detection.

    Parameters
    ----------
    band : tuple of float, default (70, 170)
        In Hz.
    baseline, task : tuple of float, default (-1.5, 0) and (0, 1.5)
        The two windows, from the marker.
    mains : {50, 60, "both", "none"}, default "both"
        Whose harmonics to notch.
    reference : {"auto", "average", "median", "bipolar", "none"}, default "auto"
        What is subtracted from each channel.
    refractory : float, default 0.25
        The least time between two onsets on a channel.
    phase_band : tuple of float, optional
        A band in Hz whose phase is reported at each onset.
    false_alarms : float, optional
        How many live onsets a minute to allow on each channel's baseline.
    """

    band: tuple[_Hertz, _Hertz] = (70.0, 170.0)
    baseline: tuple[_Time, _Time] = (-1.5, 0.0)
    task: tuple[_Time, _Time] = (0.0, 1.5)
    mains: Literal[50, 60, "both", "none"] = "both"
    reference: Literal["auto", "average", "median", "bipolar", "none"] = "auto"
    refractory: _Shift = 0.25
    phase_band: tuple[_Hertz, _Hertz] | None = None
    false_alarms: Annotated[float, Meta(gt=0, le=60)] | None = None

    def __post_init__(self) -> None:
        for name in ("band", "baseline", "task", "phase_band"):
            _require_rising(name, getattr(self, name))
