"""What a condition's average shows at each peak: how large it is, or that there is no peak."""

from typing import NamedTuple

import numpy as np
from scipy import interpolate, ndimage

from stream_realign._arrays import Array
from stream_realign._latency.population import FEWEST, Fit
from stream_realign._signal.artefacts import channel_power
from stream_realign._signal.layout import ComponentWindow, Layout, Named
from stream_realign._signal.peaks import highest_lobes, smooth_courses
from stream_realign._signal.waveforms import aligned_sum, ongoing_activity, render, shifted
from stream_realign.estimators._bayes import Bayes

MAY_LIE_OUTSIDE = "so its peak may lie outside"
_NOISE_TRIALS = 30  # from which each channel's noise is measured
_REAL = 2.5  # standard errors by which a named peak must stand out
_FALL = 0.1  # of the waveform's range: how far it must come down on each side of a peak
_NEAR = 1 / 16  # of the window: how far from the anchor one channel's peak may lie
_ABOVE = 2.0  # a peak counts for no more than so many times its height above the epoch's mean
_ALIKE = 0.8  # the correlation below which two conditions' waveforms differ


class Measured(NamedTuple):
    """A peak on one channel. The fields are those of `quality`."""

    peak_channel: str
    amplitude: float
    plain_peak: float | None = None
    plain_amplitude: float | None = None


def measure_peak(
    fit: Fit,
    k: int,
    rows: Array,
    time: float,
    realigned: bool,
    delay: float = 0.0,
    is_known: bool = False,
) -> Measured | str:
    """Measure component `k` at a time in the average of some fitted trials, or say why not.

    Trials that are not `realigned` are all moved back by one `delay`. A peak that `is_known` from
    other evidence need not stand out on its channel.
    """
    layout = fit.layout
    window = layout.windows[k]
    named = layout.named(k)
    epochs = _of_the_component(fit, k, rows)
    levels = np.zeros_like(epochs[:, 0]) if fit.levels is None else fit.levels[rows]
    shifts = (
        fit.reference.fitted.shifts[rows, k]
        if realigned
        else np.full(len(epochs), delay * layout.rate)
    )
    shares = fit.reference.cleanness()[rows] + 1e-12
    shares /= shares.sum()
    locked = fit.reference._locked(fit.trials._only(rows))
    if locked is not None:  # it goes where the trials' shifts will take it back from
        epochs = epochs - locked + render(locked, shifts, None)

    place = min(max(time * layout.rate - layout.first, window.start), window.stop - 1)
    at_the_peak = aligned_sum(epochs, shifts + place, shares, 0, 1)[0]
    values = at_the_peak - shares @ levels
    channel = named.channel
    if channel is None:
        above = at_the_peak - shares @ epochs.mean(axis=1)
        channel = _clearest_channel(epochs, shares, values, above, named, layout)
    sign = named.sign or (1 if values[channel] > 0 else -1)
    level = levels[:, channel, None]

    series = shifted(epochs[..., channel, None], shifts, 0, layout.length)[..., 0]
    upright = sign * (series - level)
    where = fit.channels[channel]
    own = fit.reference.components[k].own_rows[: window.width, 0]
    if reason := _why_no_peak(
        upright, shares, round(place), window, own, sign, bool(named.sign) and not is_known
    ):
        return f"{where} {reason}"

    inside = slice(window.start, window.stop)
    distances = np.abs(np.arange(layout.length) - place)[inside] / window.width
    _, size = _own_peak(upright[:, inside], shares, distances < _NEAR)
    measured = Measured(where, sign * size)

    plain = (fit.trials.weights > 1e-2 if fit.plain is None else fit.plain)[rows]
    recorded = fit.trials.epochs[rows, inside, channel]
    if fit.taken_out is not None:
        recorded = recorded + fit.taken_out[fit.trials._conditions[rows], inside, channel]
    locked = sign * (recorded - level)[plain]
    if len(locked) < 2:
        return measured
    alike = np.full(len(locked), 1 / len(locked))
    distances = (
        np.abs(np.arange(layout.length) - place - delay * layout.rate)[inside] / window.width
    )
    place, size = _own_peak(locked, alike, distances < 4 * _NEAR)
    plain_peak = (layout.first + window.start + place) / layout.rate
    return measured._replace(plain_peak=plain_peak, plain_amplitude=sign * size)


def _of_the_component(fit: Fit, k: int, rows: Array) -> Array:
    """Return some trials without the other components."""
    epochs = fit.trials.epochs[rows]
    others = np.arange(len(fit.layout.windows)) != k
    if not others.any():
        return np.asarray(epochs)
    fitted = fit.reference.fitted
    assert fitted.amplitudes is not None
    waveforms = fit.reference.template(fit.trials._only(rows))[others]
    shifts = fitted.shifts[rows][:, others]
    return ongoing_activity(epochs, waveforms, shifts, fitted.amplitudes[rows][:, others])


def _clearest_channel(
    epochs: Array, shares: Array, values: Array, above: Array, named: Named, layout: Layout
) -> int:
    """Return the channel whose peak is surely largest.

    Its `values` count from the baseline. A drift is no peak, so it must be `above` the epoch too.
    """
    cleanest = np.argsort(shares, kind="stable")[-_NOISE_TRIALS:]
    noise = np.sqrt(np.median(channel_power(epochs[cleanest]), axis=0) * (shares @ shares))
    signs = named.sign or np.sign(values)
    sizes = np.minimum(values * signs, _ABOVE * above * signs)
    return int(((sizes - 2 * noise) * layout.balance(epochs)).argmax())


def _why_no_peak(
    upright: Array,
    shares: Array,
    at: int,
    window: ComponentWindow,
    own: Array,
    sign: int,
    named: bool,
) -> str:
    """Say why the average of (trials, time) has no positive peak at a sample; empty if it has.

    `own` says which of the window's samples are the wave's.
    """
    smoothed = ndimage.gaussian_filter1d(upright, window.width / 40, axis=1, mode="nearest")
    course = shares @ smoothed
    if not np.ptp(course):
        return "is flat. Name another `channel`"

    inside = slice(window.start, window.stop)
    scatter = smoothed - course
    error_of_height = np.sqrt(shares**2 @ scatter[:, at] ** 2)
    error_of_fall = np.sqrt(shares**2 @ (2 * scatter[:, inside].var(axis=1)))
    falls = _falls(course, at, window)
    polarity = "positive" if sign > 0 else "negative"
    stands_out = course[at] >= _REAL * error_of_height or falls.min() >= _REAL * error_of_fall
    if named and not stands_out:
        return f"has no {polarity} peak in the window. Check `polarity` and `channel`"
    if falls.min() < _FALL * np.ptp(course[inside][own]):
        edge = "start" if falls[0] < falls[1] else "end"
        return (
            f"is most {polarity} at the {edge} of the window, {MAY_LIE_OUTSIDE}. "
            "Move or widen the window, or name another peak with `polarity` and `channel`"
        )
    return ""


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
    if min(first.sum(), second.sum()) < FEWEST:
        return False
    for k, window in enumerate(reference.layout.windows):
        one, noise_of_one = _whitened_average(reference, k, first, 0)
        longer, noise_of_other = _whitened_average(reference, k, second, window.max_lag)
        at_lags = np.lib.stride_tricks.sliding_window_view(longer, len(one), axis=0).mT
        products = np.tensordot(at_lags, one, 2)
        other = at_lags[products.argmax()]

        noises = np.array([noise_of_one, noise_of_other])
        energies = np.square([one, other]).sum(axis=(1, 2)) - one.size * noises
        if energies.min() <= 0:
            continue
        correlation = products.max() / np.sqrt(energies.prod())
        shares = noises / energies
        error = np.sqrt(shares.sum() + one.size * (shares.prod() + shares @ shares / 2))
        if correlation + 3 * error < _ALIKE:
            return True
    return False


def _whitened_average(reference: Bayes, k: int, rows: Array, reach: int) -> tuple[Array, float]:
    """Return it within a component's own rows and `reach` samples either side, and its noise."""
    window = reference.layout.windows[k]
    span = reference.components[k].span
    start = window.start + span.start
    stop = min(window.start + span.stop, window.stop)
    shifts = reference.fitted.shifts[rows, k]
    realigned = shifted(reference.white.samples[rows], shifts, start - reach, stop + reach)
    variance = float(realigned.var(axis=0, ddof=1).mean()) / len(realigned)
    return realigned.mean(axis=0, dtype=float), variance
