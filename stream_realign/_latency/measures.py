"""What a condition's average shows at each peak: how large it is, or that there is no peak."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import interpolate, ndimage

from stream_realign._arrays import Array
from stream_realign._latency.peaks import Named, highest_lobes, smooth_courses
from stream_realign._latency.population import Population
from stream_realign._signal.artefacts import channel_power
from stream_realign._signal.layout import ComponentWindow
from stream_realign._signal.waveforms import aligned_sum, ongoing_activity, shifted
from stream_realign.estimators._bayes import Bayes
from stream_realign.estimators._interface import Trials

_NOISE_TRIALS = 30  # from which each channel's noise is measured
_REAL = 2.5  # standard errors by which a named peak must stand out
_FALL = 0.1  # of the waveform's range: how far it must come down on each side of a peak
_NEAR = 1 / 16  # of the window: how far from the anchor one channel's peak may lie
_ABOVE = 2.0  # a peak counts for no more than so many times its height above the epoch's mean
_ALIKE = 0.8  # the correlation below which two conditions' waveforms differ


@dataclass(frozen=True)
class Averaging:
    """How the reference's trials are averaged."""

    reference: Bayes
    trials: Trials
    channels: list[str]
    shifted: bool  # whether they are realigned
    levels: Array | None = None  # (trials, channels): the baselines, if they are not 0
    plain: Array | None = None  # (trials,): 0 for those that the plain average leaves out


def add_measures(
    population: Population, averaging: Averaging, named: list[Named], names: list[str]
) -> None:
    """Add amplitudes and the plain average's peaks, and withdraw the latency of an absent peak."""
    reference, trials = averaging.reference, averaging.trials
    windows, fitted = reference.layout.windows, reference.fitted
    assert fitted.amplitudes is not None
    waveforms = reference.template(trials) if len(windows) > 1 else None
    for fields in population.fields.values():
        fields["warnings"] = []
    for k, window in enumerate(windows):
        epochs, others = trials.epochs, np.arange(len(windows)) != k
        if waveforms is not None:
            rest = waveforms[others], fitted.shifts[:, others], fitted.amplitudes[:, others]
            epochs = ongoing_activity(epochs, *rest)
        for number, fields in enumerate(population.fields[name] for name in names):
            rows = trials._conditions == number
            if (mean := fields["peak"].get(window.name)) is not None and rows.sum() > 2:
                time = population.peaks[k].time if averaging.shifted and window.max_lag else mean
                found = _measure(averaging, epochs, rows, k, time, named[k])
                if isinstance(found, str):
                    del fields["peak"][window.name], fields["peak_interval"][window.name]
                    fields["warnings"].append(f"{window.name} has no latency: {found}")
                    continue
                for key, value in found.items():
                    fields.setdefault(key, {})[window.name] = value


def _measure(
    averaging: Averaging, epochs: Array, rows: Array, k: int, time: float, named: Named
) -> dict[str, Any] | str:
    """Return the fields of `quality` for the peak at a time, or why it is none."""
    reference, layout = averaging.reference, averaging.reference.layout
    window, shifts = layout.windows[k], reference.fitted.shifts[:, k] * averaging.shifted
    share = rows * (reference.cleanness() + 1e-12)
    share /= share.sum()
    levels = np.zeros_like(epochs[:, 0]) if averaging.levels is None else averaging.levels
    place = min(max(time * layout.rate - layout.first, window.start), window.stop - 1)
    values = aligned_sum(epochs, shifts + place, share, 0, 1)[0] - share @ levels
    channel = named.channel
    if channel is None:
        few = np.argsort(share, kind="stable")[-min(_NOISE_TRIALS, rows.sum()) :]
        noise = np.sqrt(np.median(channel_power(epochs[few]), axis=0) * (share @ share))
        above = values + share @ levels - share @ epochs.mean(axis=1)  # a drift is no peak
        signs = named.sign or np.sign(values)
        sizes = np.minimum(values * signs, _ABOVE * above * signs)
        channel = int(((sizes - 2 * noise) * layout.balance(epochs)).argmax())
    sign, level = named.sign or (1 if values[channel] > 0 else -1), levels[:, channel, None]
    moved = shifted(epochs[..., channel, None], shifts, 0, layout.length)[..., 0] - level
    series = sign * ndimage.gaussian_filter1d(moved, window.width / 40, axis=1, mode="nearest")
    course, at = share @ series, round(place)
    top, falls = course[at], _falls(course, at, window)
    scatter = series - course
    within = 2 * scatter[:, window.start : window.stop].var(axis=1)
    errors = np.sqrt(share**2 @ np.c_[scatter[:, at] ** 2, within])
    where, which = averaging.channels[channel], "positive" if sign > 0 else "negative"
    if not np.ptp(course):
        return f"{where} is flat. Name another `channel`"
    if named.sign and top < _REAL * errors[0] and falls.min() < _REAL * errors[1]:
        return f"{where} has no {which} peak in the window. Check `polarity` and `channel`"
    if falls.min() < _FALL * np.ptp(course[window.start : window.stop]):
        edge = "start" if falls[0] < falls[1] else "end"
        return (
            f"{where} is most {which} at the {edge} of the window, so its peak may lie outside. "
            "Move or widen the window, or name another peak with `polarity` and `channel`"
        )
    plain = rows * (averaging.trials.weights > 1e-2 if averaging.plain is None else averaging.plain)
    locked = averaging.trials.epochs[plain > 0, window.start : window.stop, channel]
    near = np.abs(np.arange(layout.length) - place)[window.start : window.stop] / window.width
    size = _own_peak(sign * moved[:, window.start : window.stop], share, near < _NEAR)[1]
    found = {"peak_channel": where, "amplitude": sign * size}
    if len(locked) > 1:
        alike = np.full(len(locked), 1 / len(locked))
        place, size = _own_peak(sign * (locked - level[plain > 0]), alike, near < 4 * _NEAR)
        found["plain_peak"] = (layout.first + window.start + place) / layout.rate
        found["plain_amplitude"] = sign * size
    return found


def _falls(course: Array, at: int, window: ComponentWindow) -> Array:
    """Return how far a waveform comes down before and after a peak, until it passes it outside."""
    higher = np.flatnonzero(course > course[at])
    first = higher[higher < window.start].max(initial=-1) + 1
    stop = higher[higher >= window.stop].min(initial=len(course))
    return np.asarray(course[at] - np.array([course[first : at + 1].min(), course[at:stop].min()]))


def _own_peak(series: Array, share: Array, near: Array) -> tuple[float, float]:
    """Return the place and size of the positive peak in an average of (trials, time).

    It is sought `near` the anchor, which all channels together have placed.
    """
    mean = share @ series.astype(float)
    error = np.sqrt(share**2 @ (series - mean).var(axis=1))
    places, fine = smooth_courses(mean[None] / max(error, 1e-3 * np.abs(mean).max(), 1e-30))
    allowed = np.interp(places, np.arange(len(near)), near) > 0 if near.any() else places >= 0
    place = float(highest_lobes(fine[:, allowed], places[allowed])[0][0])
    return place, float(interpolate.CubicSpline(np.arange(len(mean)), mean)(place))


def waveforms_differ(reference: Bayes, first: Array, second: Array) -> bool:
    """Return whether two sets of trials surely differ in shape, whatever their sizes and lags.

    This is the correlation of their whitened averages, corrected for the noise in each.
    """
    white, shifts = reference.white, reference.fitted.shifts
    for k, window in enumerate(reference.layout.windows):
        means, noises, lag = [], [], window.max_lag
        for rows, reach in ((first, 0), (second, lag)):
            if np.count_nonzero(rows) < 3:
                return False
            own = shifted(
                white.samples[rows], shifts[rows, k], window.start - reach, window.stop + reach
            )
            means.append(own.mean(axis=0, dtype=float))
            noises.append(float(own.var(axis=0, ddof=1).mean()) / len(own))
        moved = np.lib.stride_tricks.sliding_window_view(means[1], window.width, axis=0).mT
        products = np.tensordot(moved, means[0], 2)
        size, best = means[0].size, moved[products.argmax()]
        energies = np.square([means[0], best]).sum(axis=(1, 2)) - size * np.array(noises)
        if energies.min() > 0:
            shares = np.array(noises) / energies
            error = np.sqrt(shares.sum() + size * shares.prod() + size * (shares @ shares) / 2)
            if products.max() / np.sqrt(energies.prod()) + 3 * error < _ALIKE:
                return True
    return False


def describe_difference(pair: tuple[str, str]) -> str:
    return (
        f"the waveforms of {pair[0]!r} and {pair[1]!r} differ in shape, so one is no delayed copy "
        "of the other"
    )
