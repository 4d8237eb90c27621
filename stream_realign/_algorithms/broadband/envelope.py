"""The causal broadband envelope and its threshold crossings, sample by sample across all channels.

The chain is: first difference, common average reference, mains notches, a third-order Butterworth
band-pass, and the envelope. The first difference stands in for one of the band-pass's zeros at 0
Hz. It costs nothing, and it means that an offset, a step or a NaN never enters the filters' state.
The quadrature part of the envelope is a difference over half a period of the band's centre.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import signal

from stream_realign._arrays import Array
from stream_realign._errors import UserError
from stream_realign.config import Onsets

_ENVELOPE_RATE = 400.0
_NOTCH_WIDTH = 2.0  # Hz
_FEWEST_FOR_REFERENCE = 8
_DEAD_AFTER = 0.05  # seconds without a change
_DITHER = np.float32(1e-25)  # keeps a silent channel's state clear of slow subnormal numbers
_FAST_MATH = {"contract", "reassoc", "nsz", "arcp"}  # all but the flags that assume no NaN


class Design(NamedTuple):
    """The filters for one sampling rate."""

    sections: Array  # (sections, 5): b0, b1, b2, a1, a2, for the first difference as input
    step: int  # input samples for each envelope sample
    quarter: int  # a quarter of the centre's period, in samples
    quadrature: float  # the gain that evens the two parts of the envelope
    delay: float  # of the envelope, in samples
    reference: bool
    patience: int  # samples without a change, after which a channel is dead
    refractory: int  # envelope samples


class State(NamedTuple):
    """What the kernel carries from one sample to the next. Last axes are channels."""

    previous: Array
    idle: Array  # samples since the channel last changed
    in_reference: Array  # 1 or 0
    memory: Array  # (sections, 2, channels)
    band: Array  # (2 * quarter + 1, channels): the latest band-passed samples
    envelope: Array  # (rows, channels): a ring; NaN where the channel is dead or was NaN
    level: Array  # the threshold, in the signal's unit
    ready: Array  # the first envelope row at which the channel may fire again
    crossings: Array  # (capacity, 2): envelope row and channel


def design(settings: Onsets, rate: float, channels: int) -> Design:
    """Return the filters, or refuse a band that the rate cannot carry."""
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
    averaged = settings.reference == "average" and channels > 1
    return Design(
        np.ascontiguousarray(sections, np.float32),
        step,
        quarter,
        0.5 / float(np.sqrt(np.mean(np.sin(2 * np.pi * hertz * quarter / rate) ** 2))),
        float((phase[0] - phase[-1]) / (2 * np.pi * (high - low)) * rate) + quarter,
        averaged or (settings.reference == "auto" and channels >= _FEWEST_FOR_REFERENCE),
        max(8, round(_DEAD_AFTER * rate)),
        max(1, round(settings.refractory * rate / step)),
    )


def mains_harmonics(settings: Onsets, rate: float) -> list[float]:
    """Return the harmonics that lie in the band or on its skirts."""
    fundamentals = [hertz for hertz in (50, 60) if settings.mains in (hertz, "both")]
    low, high = 0.7 * settings.band[0], min(1.2 * settings.band[1], 0.49 * rate)
    harmonics = {f * k for f in fundamentals for k in range(1, 21)}
    return sorted(float(hertz) for hertz in harmonics if low <= hertz <= high)


def new_state(filters: Design, channels: int, rows: int, block: int) -> State:
    """Return the state at rest, with a ring of `rows`, for calls of at most `block` samples."""
    firings = block // filters.step // filters.refractory + 2
    return State(
        np.full(channels, np.nan, np.float32),
        np.zeros(channels, np.int32),
        np.ones(channels, np.float32),
        np.zeros((len(filters.sections), 2, channels), np.float32),
        np.zeros((2 * filters.quarter + 1, channels), np.float32),
        np.full((rows, channels), np.nan, np.float32),
        np.full(channels, np.inf, np.float32),
        np.zeros(channels, np.int64),
        np.zeros((channels * firings, 2), np.int64),
    )


@njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy", _nrt=False)
def advance(samples: Array, jumps: Array, seen: int, filters: Design, state: State) -> int:
    """Take (time, channels) that follow `seen` samples; return how many `crossings` were filled.

    Where `jumps` is set, a sample does not continue the one before it. Nothing is allocated, so
    numba's runtime is off: counting references to the rows would take longer than the filters.
    """
    previous, idle, in_reference, memory, band = state[:5]
    channels, found = samples.shape[1], 0
    zero, patience = np.float32(0), np.int32(filters.patience)
    for t in range(len(samples)):
        index, row = seen + t, samples[t]
        work = band[index % len(band)]
        if jumps[t]:
            previous[:] = np.nan
        total, members = zero, zero
        for c in range(channels):
            change = row[c] - previous[c]
            previous[c] = row[c]
            change = change if abs(change) < np.float32(1e30) else zero
            idle[c] = np.int32(0) if change != zero else min(np.int32(idle[c] + 1), patience)
            member = in_reference[c] if idle[c] < patience else zero
            work[c] = change
            total += member * change
            members += member
        common = total / members if filters.reference and members > 1.5 else zero
        for c in range(channels):
            work[c] = (work[c] - common if idle[c] < patience else zero) + _DITHER
        for s in range(len(memory)):
            b0, b1, b2, a1, a2 = filters.sections[s]
            first, second = memory[s, 0], memory[s, 1]
            for c in range(channels):
                x = work[c]
                y = b0 * x + first[c]
                first[c] = b1 * x - a1 * y + second[c]
                second[c] = b2 * x - a2 * y
                work[c] = y
        if (index + 1) % filters.step == 0:
            found = _emit(index, found, filters, state)
    return found


@njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy", inline="always")
def _emit(index: int, found: int, filters: Design, state: State) -> int:
    """Write the envelope row that ends at sample `index`, and note who crossed."""
    band, level, ready = state.band, state.level, state.ready
    idle, latest = state.idle, state.previous
    newest, oldest = band[index % len(band)], band[(index + 1) % len(band)]
    middle = band[(index + 1 + filters.quarter) % len(band)]
    row = index // filters.step
    out = state.envelope[row % len(state.envelope)]
    gain, patience, above = np.float32(filters.quadrature), np.int32(filters.patience), 0
    for c in range(len(out)):
        quadrature = gain * (newest[c] - oldest[c])
        value = np.sqrt(middle[c] * middle[c] + quadrature * quadrature)
        alive = (idle[c] < patience) & (abs(latest[c]) < np.float32(1e30))
        out[c] = value if alive else np.float32(np.nan)
        above += alive & (value >= level[c])
    for c in range(len(out) if above else 0):
        if out[c] >= level[c]:
            if row >= ready[c]:
                state.crossings[found, 0], state.crossings[found, 1] = row, c
                found += 1
                ready[c] = row + filters.refractory
            ready[c] = max(ready[c], row + filters.refractory // 2 + 2)  # one burst, one onset
    return found
