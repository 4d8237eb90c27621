"""The line of time against sample count that runs under the stamps.

Transport makes a stamp late and never early, so the line follows the earliest stamp of each block.
A block is a quarter of a second of samples, or more if it would end inside a burst. A Kalman filter
takes in these stamps, and trusts a late one less than an early one. The exception is noise that is
symmetric and new at every sample: no queue does that, so there the line follows the block's mean.

A sample is settled once a stamp at or after it has touched the line. When none has for a block, or
one lies well before the line, `tick` stops so that `Clock` can decide what happened. Blocks are
counted in samples, so nothing depends on how the samples were chunked.
"""

import math

from numba import njit

from stream_realign._arrays import Array
from stream_realign._signal.kernel import kernel

BLOCK = 0.25  # seconds
LONGEST_BURST = 5.0  # seconds of samples that may arrive at once
LEAP = 0.05  # seconds: a stamp further off than this may be on another line
RATE_ERROR = 0.05  # the prior SD of the true rate, as a share of the nominal one
_MEMORY = 15.0  # seconds over which the line is fitted
_LEAST_GATE, _LEAST_NOISE = 0.002, 0.0002  # seconds
_FIRST_NOISE = 0.005  # seconds: allowed for until the blocks show otherwise

# The state vector. An offset is a stamp less the line, which is at ORIGIN + TIME.
COUNT, NOMINAL, ORIGIN, TIME, PERIOD, P00, P01, P11 = range(8)
FRESH, REVIEW, UNSETTLED, TOUCHED, OFFSET = range(8, 13)  # TOUCHED: the last sample on the line
# What the stamps are usually like. VARIANCE is that of the blocks' earliest offsets, SPREAD is the
# range of a block's offsets, and a stamp within GATE of the line touches it.
BLOCKS, VARIANCE, SPREAD, GATE, SYMMETRIC, _CENTRE, _RISING = range(13, 20)
SIZE, _LOW, _LOW_AT, _HIGH, _SUM, _RISES, FIELDS = range(20, 27)  # of the present block
# The ring's columns. SETTLED never falls, and stands still while samples are unsettled. GUESS is
# the line, or the stamp if that has leapt.
SETTLED, LINE, GUESS, STEP, STAMP, COLUMNS = range(6)


@kernel()
def tick(stamps: Array, until: float, s: Array, ring: Array, jumps: Array) -> tuple[int, bool]:
    """Time samples up to the first that settles at or after `until`, or that needs a review.

    Return how many were taken, and whether one of those two stopped it. `jumps` is set for each
    sample that may not follow from the one before.
    """
    block, row = max(4.0, BLOCK / s[NOMINAL]), int(s[COUNT]) % len(ring)
    settled = ring[row - 1, SETTLED]
    for i in range(len(stamps)):
        s[COUNT] += 1
        s[TIME] += s[PERIOD]
        line = s[ORIGIN] + s[TIME]
        offset = stamps[i] - line if abs(stamps[i]) < math.inf else s[OFFSET]
        rise, s[OFFSET] = offset - s[OFFSET], offset
        jumps[i] = s[FRESH] > 0 or abs(rise) > s[GATE] + 2 * s[SPREAD]
        s[UNSETTLED] += 1
        if abs(offset) <= s[GATE]:
            s[UNSETTLED], s[TOUCHED] = 0.0, s[COUNT] - 1
            settled = line if line > settled else settled
        ring[row, SETTLED], ring[row, LINE], ring[row, STEP] = settled, line, s[PERIOD]
        ring[row, STAMP] = line + offset
        ring[row, GUESS] = line + offset if abs(offset) > LEAP + 4 * s[SPREAD] else line
        row = row + 1 if row + 1 < len(ring) else 0
        if s[SIZE] == 0:
            s[_LOW], s[_HIGH], s[_SUM], s[_RISES] = math.inf, -math.inf, 0.0, 0.0
        s[SIZE] += 1
        s[_SUM] += offset
        s[_RISES] += rise > 0.03 * s[SPREAD] + 1e-5
        if offset < s[_LOW]:
            s[_LOW], s[_LOW_AT] = offset, s[COUNT]
        if offset > s[_HIGH]:
            s[_HIGH] = offset
        in_burst = rise < -s[PERIOD] / 2 and s[SIZE] * s[NOMINAL] < LONGEST_BURST
        if s[FRESH]:
            s[REVIEW] = 1.0
        elif s[SIZE] >= block and not in_burst:
            if s[_LOW] < -s[GATE] or s[UNSETTLED] >= block:
                s[REVIEW] = s[SIZE]
            _end_block(s)
        if s[REVIEW] or settled >= until:
            return i + 1, True
    return len(stamps), False


@njit(error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
def _end_block(s: Array) -> None:
    """Learn what the stamps are like from a block, and fit the line to it if it touched."""
    size, low, spread, gate = s[SIZE], s[_LOW], s[_HIGH] - s[_LOW], s[GATE]
    s[SIZE] = 0.0
    s[P00] += size * (2 * s[P01] + size * s[P11])
    s[P01] += size * s[P11]
    if low > gate:
        return
    if s[BLOCKS] == 0:
        s[SPREAD], s[VARIANCE] = spread, min(spread / 4, 0.005) ** 2
    s[BLOCKS] += 1
    share, above = 1 / min(s[BLOCKS], 40.0), s[_SUM] / size - low
    s[SPREAD] += max(share, 0.06) * (min(spread, 2 * s[SPREAD] + gate / 2) - s[SPREAD])
    s[_CENTRE] += share * (above / (spread + 1e-9) - s[_CENTRE])
    s[_RISING] += share * (s[_RISES] / size - s[_RISING])
    symmetric = min(max(min(10 * s[_RISING] - 3, 20 * s[_CENTRE] - 7.2), 0.0), 1.0)
    s[SYMMETRIC] = symmetric
    noise, share = s[VARIANCE] + _LEAST_NOISE**2, 1 / min(s[BLOCKS] + 2, 40.0)
    if low < -gate:
        s[VARIANCE] += share * noise * 8
    elif not s[REVIEW] and (symmetric == 0 or s[_HIGH] <= gate):
        offset = low + symmetric * above
        ago = (1 - symmetric) * (s[COUNT] - s[_LOW_AT]) + symmetric * size / 2
        with_time, with_period = s[P00] - ago * s[P01], s[P01] - ago * s[P11]
        expected = with_time - ago * with_period + noise + _FIRST_NOISE**2 / s[BLOCKS]
        surprise = offset * offset / expected
        seen = surprise * (noise + _FIRST_NOISE**2 / s[BLOCKS])
        s[VARIANCE] += share * (min(seen, noise * 4 + s[GATE] ** 2 / 9) - s[VARIANCE])
        if offset > 0:
            expected += (1 - symmetric) * noise * 2 * surprise
        s[TIME] += with_time / expected * offset
        s[OFFSET] -= with_time / expected * offset
        period = s[PERIOD] + with_period / expected * offset
        s[PERIOD] = min(max(period, s[NOMINAL] / 2), 2 * s[NOMINAL])
        s[P00] -= with_time * with_time / expected
        s[P01] -= with_time * with_period / expected
        s[P11] -= with_period * with_period / expected
        pace = s[NOMINAL] / _MEMORY
        s[P11] += noise * (size * pace * pace) ** 2
    if s[BLOCKS] > 8:  # the filter keeps its pace, whatever the noise turns out to be
        change = (s[VARIANCE] + _LEAST_NOISE**2) / noise
        s[P00], s[P01], s[P11] = s[P00] * change, s[P01] * change, s[P11] * change
    unsure = min(s[P00] + size * (2 * s[P01] + size * s[P11]), (LEAP / 4) ** 2)
    least = max(max(0.75 * s[PERIOD], _LEAST_GATE), 1.2 * symmetric * s[SPREAD])
    s[GATE] = max(least, 4 * math.sqrt(s[VARIANCE] + unsure))
