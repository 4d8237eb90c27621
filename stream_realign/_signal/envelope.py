"""The causal broadband envelope and its threshold crossings, sample by sample across all channels.

The chain is: first difference, mains notches, a third-order Butterworth band-pass, the reference,
and the envelope. The first difference stands in for one of the band-pass's zeros at 0 Hz. It costs
nothing, and it means that an offset, a step or a NaN never enters the filters' state. The
quadrature part of the envelope is a difference over half a period of the band's centre.

A first difference that is suddenly far beyond the recent ones, such as a stimulation pulse's, is
left out, since it would make the notches ring for a second.

The reference comes after the filters. For a linear one the order makes no difference, and this way
it can change without a transient, and a median is not decided by offsets and slow waves.
"""

from typing import NamedTuple

import numpy as np

from stream_realign._arrays import HUGE, Array
from stream_realign._errors import UserError
from stream_realign._signal import references
from stream_realign._signal.kernel import kernel
from stream_realign.config import Onsets

_ENVELOPE_RATE = 400.0
_NOTCH_WIDTH = 2.0  # Hz
_DEAD_AFTER = 0.05  # seconds without a change
_PULSE, _FOLLOWING = np.float32(20), np.float32(0.02)  # times the mean difference of 50 samples
_FLANK, _FLANK_LASTS = np.float32(4), 0.008  # the same limit for so many seconds after a pulse
_DITHER = np.float32(1e-25)  # keeps a silent channel's state clear of slow subnormal numbers
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}  # all but the flags that assume no NaN


class Filters(NamedTuple):
    """The filters for one sampling rate."""

    sections: Array  # (sections, 5): b0, b1, b2, a1, a2, for the first difference as input
    step: int  # input samples for each envelope sample
    quarter: int  # a quarter of the centre's period, in samples
    quadrature: float  # the gain that evens the two parts of the envelope
    delay: float  # of the envelope, in samples
    reference: str  # at the start: average, median, bipolar or none
    patience: int  # samples without a change, after which a channel is dead
    refractory: int  # envelope samples


class State(NamedTuple):
    """What the kernel carries from one sample to the next. Last axes are channels."""

    previous: Array
    idle: Array  # samples since the channel last changed
    usual: Array  # the mean size of its recent changes; 0 before the first
    since_pulse: Array  # samples
    in_reference: Array  # 1 or 0
    averaging: Array  # (1,): whether the common average is subtracted at present
    neighbours: Array  # for a bipolar reference, the channel to subtract from each, or -1
    first: Array  # (sections, channels): each section's two delays. In one array they could
    second: Array  # overlap as far as the compiler knows, and it would not vectorise the filter.
    band: Array  # (2 * quarter + 1, channels): the latest band-passed samples
    analytic: Array  # (2 * rows, channels): this call's in-phase and quadrature parts, in turn
    envelope: Array  # (rows, channels): a ring; NaN where the channel is dead or was NaN
    common: Array  # (rows,): the power of the common average; NaN where it was not subtracted
    level: Array  # the threshold, in the signal's unit
    ready: Array  # the first envelope row at which the channel may fire again
    crossings: Array  # (capacity, 2): envelope row and channel


def design(settings: Onsets, rate: float, channels: int) -> Filters:
    """Return the filters, or refuse a band that the rate cannot carry."""
    from scipy import signal  # slow to import, and most sessions have no envelope

    low, high = settings.band
    if high > 0.48 * rate:
        raise UserError(
            f"onsets.band reaches {high:g} Hz, but a signal sampled at {rate:g} Hz carries at most "
            f"{0.48 * rate:g} Hz. Lower the band, sample at {np.ceil(high / 0.48):g} Hz or more, "
            "or leave out `onsets` and the envelope feature."
        )
    zeros, poles, gain = signal.butter(3, settings.band, "bandpass", fs=rate, output="zpk")
    band_pass = signal.zpk2sos(zeros, poles, gain)
    from_difference = signal.zpk2sos(np.delete(zeros, zeros.real.argmax()), poles, gain)
    notches = [
        np.concatenate(signal.iirnotch(hertz, hertz / _NOTCH_WIDTH, rate))
        for hertz in mains_harmonics(settings, rate)
    ]
    sections = np.vstack([from_difference, *notches])[:, [0, 1, 2, 4, 5]]
    hertz = np.linspace(low, high, 64)
    phase = np.unwrap(np.angle(signal.sosfreqz(band_pass, hertz, fs=rate)[1]))
    quarter = max(1, round(rate / (2 * (low + high))))
    step = max(1, round(rate / _ENVELOPE_RATE))
    return Filters(
        np.ascontiguousarray(sections, np.float32),
        step,
        quarter,
        0.5 / float(np.sqrt(np.mean(np.sin(2 * np.pi * hertz * quarter / rate) ** 2))),
        float((phase[0] - phase[-1]) / (2 * np.pi * (high - low)) * rate) + quarter,
        references.initial(settings.reference, channels),
        max(8, round(_DEAD_AFTER * rate)),
        max(1, round(settings.refractory * rate / step)),
    )


def mains_harmonics(settings: Onsets, rate: float) -> list[float]:
    """Return the harmonics that lie in the band or on its skirts."""
    fundamentals = [hertz for hertz in (50, 60) if settings.mains in (hertz, "both")]
    low, high = 0.7 * settings.band[0], min(1.2 * settings.band[1], 0.49 * rate)
    harmonics = {f * k for f in fundamentals for k in range(1, 21)}
    return sorted(float(hertz) for hertz in harmonics if low <= hertz <= high)


def impulse_power(filters: Filters, rate: float) -> tuple[Array, Array]:
    """Return times around an impulse, and the envelope's power at them: how an edge is blurred."""
    from scipy import signal

    count = round(
        8 * filters.delay + 2 / _NOTCH_WIDTH / np.pi * rate
    )  # until the notches are quiet
    sections = np.insert(filters.sections.astype(np.float64), 3, 1, axis=1)
    lag = filters.quarter
    band = np.pad(signal.sosfilt(sections, np.pad([1.0, -1.0], (0, count - 2))), (2 * lag, 0))
    power = band[lag:-lag] ** 2 + (filters.quadrature * (band[2 * lag :] - band[:count])) ** 2
    return (np.arange(count) - filters.delay) / rate, power / power.sum()


def new_state(filters: Filters, channels: int, rows: int, block: int) -> State:
    """Return the state at rest, with a ring of `rows`, for calls of at most `block` samples."""
    firings = block // filters.step // filters.refractory + 2
    return State(
        np.full(channels, np.nan, np.float32),
        np.zeros(channels, np.int32),
        np.zeros(channels, np.float32),
        np.full(channels, np.inf, np.float32),
        np.ones(channels, np.float32),
        np.array([filters.reference == "average"]),
        np.append(np.arange(1, channels), -1),
        _aligned(len(filters.sections), channels),
        _aligned(len(filters.sections), channels),
        _aligned(2 * filters.quarter + 1, channels),
        _aligned(2 * (block // filters.step + 1) if rows else 0, channels),
        np.full((rows, channels), np.nan, np.float32),
        np.full(rows, np.nan, np.float32),
        np.full(channels, np.inf, np.float32),
        np.zeros(channels, np.int64),
        np.zeros((channels * firings, 2), np.int64),
    )


def _aligned(rows: int, channels: int) -> Array:
    """Return zeros that start on a cache line, so that no vector of them straddles two."""
    store = np.zeros(rows * channels + 16, np.float32)
    start = -store.ctypes.data % 64 // 4
    return store[start : start + rows * channels].reshape(rows, channels)


def advance(samples: Array, jumps: Array, seen: int, filters: Filters, state: State) -> int:
    """Take (time, channels) that follow `seen` samples; return how many `crossings` were filled.

    Where `jumps` is set, a sample does not continue the one before it.
    """
    sections, step, _, quadrature, _, reference, patience, refractory = filters
    previous, idle, usual, since_pulse, members, averaging, neighbours = state[:7]
    first, second, band, analytic = state[7:11]
    rows = _filter(
        samples, jumps, seen, sections, step, quadrature, patience, previous, idle, usual,
        since_pulse, first, second, band, analytic,
    )  # fmt: skip
    if reference in ("median", "bipolar"):
        analytic[: 2 * rows] -= references.of(analytic[: 2 * rows], reference, members, neighbours)
    return _detect(analytic, seen // step, rows, refractory, members, averaging, *state[11:])


@kernel(fastmath=_FAST_MATH)
def _filter(
    samples: Array,
    jumps: Array,
    seen: int,
    sections: Array,
    step: int,
    quadrature: float,
    patience: int,
    previous: Array,
    idle: Array,
    usual: Array,
    since_pulse: Array,
    first: Array,
    second: Array,
    band: Array,
    analytic: Array,
) -> int:
    """Fill `analytic`, with NaN for dead channels; return how many envelope samples it holds."""
    channels, depth, rows = len(previous), len(band), 0
    zero, gain, limit = np.float32(0), np.float32(quadrature), np.int32(patience)
    flank = np.float32(patience * _FLANK_LASTS / _DEAD_AFTER)
    for t in range(len(samples)):
        index = seen + t
        work, largest = band[index % depth], zero if jumps[t] else HUGE
        for c in range(channels):
            value = samples[t, c]
            change = value - previous[c]
            previous[c] = value
            change = change if abs(change) < largest else zero
            idle[c] = np.int32(idle[c] + (idle[c] < limit)) if change == zero else np.int32(0)
            size = abs(change)
            level = usual[c] if usual[c] > zero else size
            since_pulse[c] = zero if size > _PULSE * level else since_pulse[c] + np.float32(1)
            most = level * (_FLANK if since_pulse[c] < flank else _PULSE)
            pull = _FOLLOWING * (min(size, most) - level)
            usual[c] = level + (pull if size > zero else zero)
            work[c] = (change if size <= most else zero) + _DITHER
        for s in range(len(sections)):
            b0, b1, b2 = sections[s, 0], sections[s, 1], sections[s, 2]
            a1, a2 = sections[s, 3], sections[s, 4]
            for c in range(channels):
                x = work[c]
                y = b0 * x + first[s, c]
                first[s, c] = b1 * x - a1 * y + second[s, c]
                second[s, c] = b2 * x - a2 * y
                work[c] = y
        if (index + 1) % step == 0:
            oldest, middle = band[(index + 1) % depth], band[(index + 1 + depth // 2) % depth]
            real, imaginary = analytic[2 * rows], analytic[2 * rows + 1]
            for c in range(channels):
                alive = (idle[c] < limit) & (abs(previous[c]) < HUGE)
                dead = zero if alive else np.float32(np.nan)
                real[c] = middle[c] + dead
                imaginary[c] = gain * (work[c] - oldest[c]) + dead
            rows += 1
    return rows


@kernel(fastmath=_FAST_MATH)
def _detect(
    analytic: Array,
    first: int,
    rows: int,
    refractory: int,
    members: Array,
    averaging: Array,
    envelope: Array,
    common: Array,
    level: Array,
    ready: Array,
    crossings: Array,
) -> int:
    """Write `rows` of the envelope from row `first` on, and note who crossed."""
    channels, zero, found = len(level), np.float32(0), 0
    for r in range(rows):
        row = first + r
        place, real, imaginary, count, above = row % len(envelope), zero, zero, zero, 0
        for c in range(channels):
            x, y = analytic[2 * r, c], analytic[2 * r + 1, c]
            member = (abs(x) < HUGE) & (members[c] > zero)
            real += x if member else zero
            imaginary += y if member else zero
            count += np.float32(member)
        weight = np.float32(1) / count if averaging[0] & (count > 1.5) else zero
        real, imaginary = weight * real, weight * imaginary
        common[place] = real * real + imaginary * imaginary if averaging[0] else np.nan
        for c in range(channels):
            x, y = analytic[2 * r, c] - real, analytic[2 * r + 1, c] - imaginary
            value = np.sqrt(x * x + y * y)
            envelope[place, c] = value
            above += value >= level[c]
        for c in range(channels if above else 0):
            if envelope[place, c] >= level[c]:
                if row >= ready[c]:
                    crossings[found, 0], crossings[found, 1] = row, c
                    found += 1
                    ready[c] = row + refractory
                if ready[c] < row + refractory // 2 + 2:  # one burst, one onset
                    ready[c] = row + refractory // 2 + 2
    return found
