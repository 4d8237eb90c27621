"""The final analysis of epochs that are already in hand, with waveforms at their own rate."""

import math
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from stream_realign._acquisition.named_epochs import NamedEpochs
from stream_realign._acquisition.plan import shifted_span
from stream_realign._arrays import Array, middle
from stream_realign._core.stage import lacks_channels
from stream_realign._errors import UserError
from stream_realign._latency.final import FEWEST, POOLED, Final
from stream_realign._latency.kept import KeptEpoch, Series, needs_noise
from stream_realign._signal.layout import ComponentWindow, Layout
from stream_realign._signal.waveforms import aligned_sum, component_waveforms, ongoing_activity
from stream_realign._validation import listing
from stream_realign.config import Align
from stream_realign.messages import Contrast


@dataclass(frozen=True)
class Fit:
    """What `realign` found. Times are seconds; what a method cannot give is NaN.

    Waveforms are in the input's unit and on its time axis.
    """

    components: list[str]
    anchors: Array  # (components,): where each one's main peak lies in the realigned average
    latencies: Array  # (trials, components): where it lies in each trial
    intervals: Array  # (trials, components, 2): 90 %
    amplitudes: Array  # (trials, components): 1 is the template's size
    p_response: Array  # (trials, components)
    times: Array  # (times,)
    average: Array  # (channels, times): the plain average
    realigned: Array  # (components, channels, times): the average at each component's latencies
    ongoing: Array  # (trials, channels, times): each trial minus its fitted components
    dtav: float
    p_value: float  # of there being no jitter; NaN with `test=False`
    verdict: str | None  # `aligned` or `no_gain`
    tuned: dict[str, Any]
    response: str | None = None  # `present` or `not_found`; None with `test=False`
    peak: dict[str, float] = field(default_factory=dict)  # these four are as in `Quality`
    peak_interval: dict[str, tuple[float, float]] = field(default_factory=dict)
    jitter: dict[str, float] = field(default_factory=dict)
    jitter_interval: dict[str, tuple[float, float]] = field(default_factory=dict)
    contrasts: list[Contrast] = field(default_factory=list)
    nave: dict[str, int] = field(default_factory=dict)  # these two are as in `Template`
    shifted: bool = True
    _: KW_ONLY
    peak_channel: dict[str, str] = field(default_factory=dict)  # these five are as in `Quality`
    amplitude: dict[str, float] = field(default_factory=dict)
    plain_peak: dict[str, float] = field(default_factory=dict)
    plain_amplitude: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def fit_epochs(given: NamedEpochs, settings: Align, test: bool, conditions: list[str]) -> Fit:
    """Fit some epochs. `conditions` names each trial's."""
    layout = given.layout(settings)
    (low, high), slack = shifted_span(layout), 1 / layout.rate + 1 / given.sfreq
    if low < given.tmin - slack or high > given.times[-1] + slack:
        raise UserError(
            f"The epochs run from {given.tmin:g} to {given.times[-1]:g} s, but the windows with "
            f"their max_shift reach from {low:.2f} to {high:.2f} s. "
            "Cut longer epochs, or narrow the window or max_shift."
        )
    final = Final(settings, kept_epochs(given, layout, conditions))
    fields: dict[str, Any] = {"p_value": np.nan, "verdict": None, "tuned": final.tuned}
    shifted = True
    if test or settings.contrasts:
        found = final.findings(pooled=True)
        fields["contrasts"] = found.contrasts
        if test:
            whole = found.fields.get(POOLED) or found.fields[conditions[0]]
            fields |= {key: value for key, value in whole.items() if key in Fit.__annotations__}
            shifted = found.shifted
    tav_before, tav_after = final.estimator._tavs(final.trials)
    rows, values = (
        [each.trial for each in final.kept],
        np.full((len(conditions), *final.values.shape[1:]), np.nan),
    )
    values[:, 0], values[rows] = final.anchors, final.values
    if unused := np.setdiff1d(np.arange(len(values)), np.compress(final.used, rows)).tolist():
        note = f"the epochs {listing(unused)} are flat or artefacts, and count only in `average`"
        fields["warnings"] = [*fields.get("warnings", []), note]
    if final.slope.any():
        fields["warnings"] = [*fields.get("warnings", []), "the waveforms here keep that drift"]
    latencies, low_ends, high_ends, amplitudes, p_response = values.transpose(1, 0, 2)
    return Fit(
        components=[window.name for window in final.layout.windows],
        anchors=final.anchors,
        latencies=latencies,
        intervals=np.stack([low_ends, high_ends], axis=-1),
        amplitudes=amplitudes,
        p_response=p_response,
        dtav=tav_before - tav_after,
        **_waveforms(final, values, shifted, given),
        **fields,
    )


def kept_epochs(given: NamedEpochs, layout: Layout, conditions: list[str]) -> list[KeptEpoch]:
    """Return the epochs as a stream would have kept them, numbered by their rows.

    One in which most channels are flat is left out.
    """
    series = Series(tuple(sorted(set(conditions))), tuple(given.names), layout)
    noisy, kept, epochs = needs_noise(len(conditions), series), [], list(given.at(layout))
    known = np.mean([epoch.missing for epoch in epochs], axis=0) < 0.5
    for trial, (condition, epoch) in enumerate(zip(conditions, epochs, strict=True)):
        if not (known.any() and lacks_channels(epoch.missing, known)):
            before = epoch.noise(layout, math.inf) if noisy else None
            kept.append(KeptEpoch.of(trial, condition, series, epoch, before))
    if len(kept) < FEWEST:
        raise UserError(
            f"Only {len(kept)} epochs are not flat in the window, and {FEWEST} are needed."
        )
    return kept


def _waveforms(final: Final, values: Array, shifted: bool, given: NamedEpochs) -> dict[str, Any]:
    """Return the averages and the ongoing activity at the input's own rate."""
    layout, samples, length = final.layout, given.samples, len(given.times)
    rows = (
        np.rint((layout.times - given.tmin) * given.sfreq).clip(0, length - 1).astype(int).tolist()
    )
    windows = tuple(
        ComponentWindow(s.name, rows[s.start], rows[s.stop - 1] + 1, 0) for s in layout.windows
    )
    native = Layout(given.sfreq, 0, length, windows)
    shifts, weights = (values[:, 0] - final.anchors) * given.sfreq, np.zeros(len(samples))
    amplitudes = None if final.estimates.amplitudes is None else np.nan_to_num(values[:, 3])
    weights[[each.trial for each in final.kept]] = final.used * (
        final.weights if shifted else final.cleanness
    )
    levelled = samples - middle(samples[:, : max(1, native.extent.start)])
    parts = component_waveforms(levelled, weights, native, shifts, amplitudes)
    share, moves = weights / weights.sum(), shifts.T * shifted
    return {
        "times": given.times,
        "average": samples.mean(axis=0).T,
        "realigned": np.array([aligned_sum(samples, s, share, 0, length).T for s in moves]),
        "nave": {"average": len(samples), "realigned": round(1 / float(share @ share))},
        "shifted": shifted,
        "ongoing": ongoing_activity(samples, parts, shifts, amplitudes).mT,
    }
