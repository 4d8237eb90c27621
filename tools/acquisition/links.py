"""What the way from the amplifier does to time stamps. Each link maps true times to stamps."""

from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter

from stream_realign._arrays import Array

Rng = np.random.Generator


def bursts(times: Array, size: int, delays: Array) -> Array:
    """Send `size` samples at once, and stamp them on arrival. Burst `i` takes `delays[i]`."""
    burst = np.arange(len(times)) // size
    sent = times[np.minimum((burst + 1) * size, len(times)) - 1]
    return np.maximum.accumulate(sent + delays[burst])


def _bursts_of(size: int, delay: float) -> Callable[[Array, Rng], Array]:
    return lambda times, rng: bursts(times, size, rng.exponential(delay, len(times)))


def _backdated(times: Array, rng: Rng) -> Array:
    return np.asarray(times + rng.exponential(0.01, len(times))[np.arange(len(times)) // 32])


def _stalls(times: Array, rng: Rng) -> Array:
    stalls = (rng.random(len(times)) < 5e-4) * rng.uniform(0.1, 2, len(times))
    return np.maximum.accumulate(times + stalls)


def _congested(times: Array, rng: Rng) -> Array:
    """Add a wandering delay of some 60 ms from the 20th to the 45th second."""
    since = times[::8] - times[0]
    queue = np.abs(lfilter([0.2], [1, -0.98], rng.normal(0, 0.08, len(since))))
    queue *= np.clip(np.minimum(since - 20, 45 - since), 0, 1)
    return bursts(times, 8, queue + rng.exponential(0.005, len(since)))


def _always_congested(times: Array, rng: Rng) -> Array:
    """Add a delay that wanders between 0 and 0.25 s, and is seldom small."""
    since = times[::10] - times[0]
    knots = np.arange(0, since[-1] + 20, 20)
    usual = np.interp(since, knots, rng.uniform(0.03, 0.15, len(knots)))
    return bursts(
        times, 10, np.abs(usual + lfilter([1], [1, -0.97], rng.normal(0, 0.007, len(since))))
    )


LINKS: dict[str, Callable[[Array, Rng], Array]] = {
    "exact stamps": lambda times, _: times,
    "symmetric noise of 4 ms": lambda times, rng: times + rng.normal(0, 0.004, len(times)),
    "chunks of 32, dated back from arrival": _backdated,
    "bursts of 12, 10 ms late": _bursts_of(12, 0.01),
    "bursts of 12, 40 ms late": _bursts_of(12, 0.04),
    "bursts of 250": _bursts_of(250, 0.003),
    "stalls of up to 2 s": _stalls,
    "25 s of congestion": _congested,
    "congested throughout": _always_congested,
}
