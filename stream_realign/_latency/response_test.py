"""Whether a finished session has a response, by one test of its average.

Noise does not know where the marker is. So with no response, the average of the whitened trials is
like one in which each was first rotated in time by a random amount. The statistic asks for a bump
of any width anywhere in the window: on one channel, in the leading patterns, or spread over all.
"""

import numpy as np
from scipy import ndimage, special

from stream_realign._arrays import Array, middle
from stream_realign._signal.artefacts import UNUSUAL, weight
from stream_realign._signal.layout import AR_ORDER, ComponentWindow
from stream_realign._signal.sample_weights import local_power, power_limits, sample_weights

_DRAWS = 999
_ORDER = 4  # of the filter that all channels share; a few trials allow no more
_WIDTHS = np.array([1, 2, 4, 8]) / 32  # the bumps' SDs, over the window's length
_SIZE = 3.0  # standard errors: the size of bump that the test is best at finding
_PATTERNS = 2
_BLUR = 0.3  # of an expected waveform: the SD, over the largest delay
_MOST_CHANNELS = 64  # beyond which neighbours' sums are tested, to bound the time


def response_p_value(
    epochs: Array,
    windows: list[ComponentWindow],
    blocks: Array,
    rate: float,
    expected: Array | None = None,
) -> float:
    """Test (trials, time, channels). Trials that may overlap share a block, and turn as one.

    Half of the statistic then asks for an `expected` waveform, (time, channels), if there is one.
    """
    white, taps, expected = _whitened(epochs, rate, expected)
    length = white.shape[1]
    if length < 4 or not white.any():
        return 1.0
    starts = np.flatnonzero(np.diff(blocks, prepend=-1))
    spectra = np.fft.rfft(np.add.reduceat(white, starts), axis=1)[:, 1:].transpose(1, 0, 2)
    cycles = np.arange(1, len(spectra) + 1)
    turns = np.random.default_rng(0).integers(length, size=(1 + _DRAWS, len(starts)))
    turns[0] = 0
    phases = np.exp(2j * np.pi * np.arange(length) / length).astype(np.complex64)
    sums = np.array([phases[turns * k % length] @ s for k, s in zip(cycles, spectra, strict=True)])
    power = np.square(np.abs(spectra)).mean(axis=(1, 2))
    matched = np.fft.fft(taps[::-1], length)[cycles] / ndimage.gaussian_filter1d(power, 1.5)
    evidence = []
    for window in windows:
        for sd in np.maximum(_WIDTHS * window.width, 0.5):
            bump = matched * np.exp(-0.5 * (2 * np.pi * cycles / length * sd) ** 2)
            count = int(1.25 * window.width / sd) + 2
            centres = np.linspace(window.start, window.stop - 1, count)[1:-1, None] - _ORDER
            readers = np.conj(bump * np.exp(-2j * np.pi * cycles * centres / length))
            scores = np.tensordot(readers.astype(np.complex64), sums, 1).real
            weighted = (spectra * np.abs(bump)[:, None, None]).reshape(-1, spectra.shape[2])
            covariance = (weighted.T @ weighted.conj()).real / 2
            evidence += _log_bayes_factors(scores, covariance, len(starts) * window.width / sd)
    total = special.logsumexp(evidence, axis=0) - np.log(len(evidence))
    if expected is not None and expected.any():
        reach = max(window.max_lag for window in windows) // 2
        total = np.logaddexp(
            total, _as_expected(np.fft.rfft(expected, axis=0)[1:], spectra, sums, length, reach)
        )
    return float(np.mean(total >= total[0]))


def _whitened(
    epochs: Array, rate: float, expected: Array | None
) -> tuple[Array, Array, Array | None]:
    """Return the trials without drift, slow waves and artefacts, and the filter's taps.

    An `expected` waveform gets the same filter. Nothing depends on where the marker lies.
    """
    raw = epochs - np.arange(epochs.shape[1], dtype="f")[:, None] * steady_slope(epochs)
    raw -= middle(raw)
    sizes = np.median(np.abs(raw).mean(axis=1), axis=0)
    if not sizes.any() or raw.shape[1] <= _ORDER:
        return np.zeros_like(raw), np.ones(1), None
    groups = np.arange(0, np.count_nonzero(sizes), -(-np.count_nonzero(sizes) // _MOST_CHANNELS))

    def scaled(samples: Array) -> Array:
        return np.add.reduceat(samples[..., sizes > 0] / sizes[sizes > 0], groups, axis=-1)

    raw = scaled(raw)
    lagged = np.lib.stride_tricks.sliding_window_view(raw, _ORDER + 1, axis=1)
    some = lagged[:: len(lagged) // 100 + 1].astype(float)
    power = np.square(some).mean(axis=(2, 3), keepdims=True)
    some = (some * weight(power, UNUSUAL * np.median(power) + 1e-30)).reshape(-1, _ORDER + 1)
    gram = some.T @ some + 1e-4 * len(some) * np.eye(_ORDER + 1)
    taps = np.r_[-np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]), 1]
    white = lagged @ taps.astype("f")
    white /= (spreads := np.median(np.abs(white).mean(axis=1), axis=0) + np.float32(1e-20))
    if expected is not None:
        expected = (
            np.lib.stride_tricks.sliding_window_view(scaled(expected), _ORDER + 1, axis=0)
            @ taps
            / spreads
        )
    history = (0, 0), (AR_ORDER, 0), (0, 0)
    local = local_power(np.pad(white, history), np.pad(raw[:, _ORDER:], history), rate)
    weights = np.sqrt(sample_weights(local, power_limits(local))[:, AR_ORDER:, None])
    white -= (weights * white).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    return white * weights, taps, expected


def steady_slope(epochs: Array) -> Array:
    """Return each channel's typical rise in one sample, from the first half to the second."""
    half = epochs.shape[1] // 2
    rises = middle(epochs[:, -half:] - epochs[:, :half])[:, 0]
    return np.asarray(np.median(rises, axis=0) / (epochs.shape[1] - half))


def _log_bayes_factors(scores: Array, covariance: Array, rows: float) -> list[Array]:
    """Return two for each draw of (centres, draws, channels): for one source, and for many.

    The `covariance` of the scores over rotations rests on about so many independent `rows`.
    """
    sd, count = np.sqrt(np.diag(covariance)) + 1e-30, len(covariance)
    values, axes = np.linalg.eigh(covariance / sd / sd[:, None])
    values = np.maximum(values, 1e-3)
    sources = np.c_[np.eye(count), (axes / np.sqrt(values))[:, -_PATTERNS:]] / sd[:, None]
    squares = np.square(scores @ sources.astype("f")) * (0.5 * _SIZE**2 / (1 + _SIZE**2))
    top = squares.max(axis=(0, 2))
    one = top + np.log(np.exp(squares - top[:, None]).mean(axis=(0, 2))) - np.log1p(_SIZE**2) / 2
    sphering = axes / np.sqrt(values + 0.02 + count / rows) / sd[:, None]
    energy, prior = np.square(scores @ sphering.astype("f")).sum(axis=2), 1.5 * _SIZE**2 / count
    many = special.logsumexp(0.5 * prior / (1 + prior) * energy, axis=0) - np.log(len(scores))
    return [one, many - 0.5 * np.log1p(prior) * energy.mean()]


def _as_expected(waveform: Array, spectra: Array, sums: Array, length: int, reach: int) -> Array:
    """Return each draw's log Bayes factor for a waveform, delayed by up to `reach` either way.

    All are spectra: (cycles, channels), (cycles, blocks, channels) and (cycles, draws, channels).
    People differ in fine detail, so it is blurred. They differ in their patterns too, so half of
    the factor asks for just one of the channels to be as expected.
    """
    lags, cycles = np.arange(-reach, reach + 1), np.arange(1, len(spectra) + 1)
    power = ndimage.gaussian_filter1d(np.square(np.abs(spectra)).mean(axis=(1, 2)), 1.5)
    blur = np.exp(-0.5 * (2 * np.pi * cycles / length * _BLUR * reach) ** 2)
    reader = np.conj(waveform) * (blur / power)[:, None]
    rows = (spectra * np.linalg.norm(reader, axis=1)[:, None, None]).reshape(-1, spectra.shape[2])
    covariance = (rows.T @ rows.conj()).real
    covariance += 0.1 * np.diag(covariance).mean() * np.eye(len(covariance))
    joint = reader @ np.linalg.inv(covariance)

    def read(given: Array) -> Array:
        return np.dstack([given @ joint[:, :, None], given * reader[:, None]])

    sd = np.sqrt(np.square(np.abs(read(spectra))).sum(axis=(0, 1)) / 2) + 1e-30
    delays = np.exp(2j * np.pi * lags[:, None] * cycles / length)
    z = np.tensordot(delays, read(sums), 1).real / sd
    prior = special.log_softmax(-2 * (lags / max(reach, 1)) ** 2)[:, None, None]
    shares = np.r_[0.5, np.full(len(covariance), 0.5 / len(covariance))]
    return np.asarray(special.logsumexp(prior + _SIZE * z - _SIZE**2 / 2, (0, 2), shares))
