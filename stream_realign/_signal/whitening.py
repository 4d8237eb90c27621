"""The noise model: a ridge-regularised vector autoregression that whitens in space and time.

A model makes its own training data look quieter than they are: by half, at the low frequencies of
64 channels. So trials fall into groups, and each is whitened by a model fitted to the other groups.

Past 64 channels the autoregression covers the leading principal components only. What they leave
over is close to independent between channels, and shares one scalar filter. No dimension is thrown
away, so a weak response on a few channels survives, and the cost grows linearly with their number.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy import linalg

from stream_realign._arrays import Array, middle
from stream_realign._signal.artefacts import UNUSUAL, weight
from stream_realign._signal.kernel import dense, kernel
from stream_realign._signal.layout import AR_ORDER

MAX_ROWS = 16_000  # samples of noise that a fit uses
_MAX_NOISE_VALUES = 1_000_000  # kept whitened, to measure a score's variance on
GROUPS = 5  # of trials, each whitened by a model of the others
_MOST = np.float32(1e4)  # SDs; a step in a channel that hardly varies would otherwise overflow
MAX_FULL = 64
_AT_ONCE = 512  # rows that are filtered together, so that they stay in the cache
_REDUCED = 32
_RIDGE = 5.0  # pseudo-samples for each channel, pulling towards one filter shared by all
_FLOOR = 0.002  # of the mean innovation; an average reference leaves one dimension empty


@dataclass(frozen=True)
class Whitener:
    """Turns noise like that which it was fitted to into independent values of unit variance."""

    gains: Array  # (channels,): 1 / SD, or 0 for a dead channel
    basis: Array  # (channels, components); no columns when every channel is modelled
    taps: Array  # (groups + 1, AR_ORDER + 1, components, components); the last leaves no group out
    rest: Array  # (AR_ORDER + 1,): the filter for what the basis leaves over
    noise: Array  # (time, channels): recent noise, whitened by models that had not seen it
    ordinary: Array  # (time,): 1 for each sample of `noise`, or less in an artefact
    unseen: Array  # (): the number of the first trial that came after the fit

    def __call__(self, samples: Array, group: int = -1) -> Array:
        """Whiten (..., time, channels). The first `AR_ORDER` samples lack their history."""
        return self._apply(self.scaled(samples), self.taps[group])

    def scaled(self, samples: Array) -> Array:
        """Return (..., channels) in units of each channel's noise."""
        return _scaled(samples, self.gains)

    def both(self, samples: Array) -> tuple[Array, Array]:
        """Return (..., time, channels) whitened, and `scaled`."""
        scaled = self.scaled(samples)
        return self._apply(scaled, self.taps[-1]), scaled

    def held_out(self, epochs: Array, first: int) -> Array:
        """Whiten the trials numbered from `first`, each by a model that was not fitted to it."""
        white = np.empty(epochs.shape, np.float32)
        seen = min(max(int(self.unseen) - first, 0), len(epochs))
        for i in range(min(GROUPS, seen)):
            white[i:seen:GROUPS] = self(epochs[i:seen:GROUPS], (first + i) % GROUPS)
        if seen < len(epochs):
            white[seen:] = self(epochs[seen:])
        return white

    def adjoint(self, white: Array) -> Array:
        """Return weights on raw samples that equal `white`, (time, channels), on whitened ones.

        The result starts `AR_ORDER` samples earlier.
        """
        backwards = np.pad(white, ((AR_ORDER, 0), (0, 0)))[::-1]
        return self._apply(backwards, self.taps[-1].transpose(0, 2, 1))[::-1] * self.gains

    def inverse(self, white: Array) -> Array:
        """Return the signal, at rest before, that whitens to (trials, time, channels).

        It starts `AR_ORDER` samples earlier.
        """
        count, length, channels = white.shape
        taps = self.taps[-1].astype(float)
        if self.basis.size:
            taps = self.basis @ taps @ self.basis.T + self.rest[:, None, None] * np.eye(channels)
        of_the_past = taps[:0:-1].reshape(-1, channels)
        undone = np.linalg.inv(taps[0])
        scaled = np.zeros((count, AR_ORDER + length, channels))
        for t in range(length):
            past = scaled[:, t : t + AR_ORDER].reshape(count, -1)
            scaled[:, t + AR_ORDER] = (white[:, t] - past @ of_the_past) @ undone
        sizes = np.divide(1, self.gains, out=np.zeros_like(self.gains), where=self.gains > 0)
        return np.asarray(scaled * sizes, np.float32)

    @cached_property
    def power(self) -> float:
        """The usual mean square of whitened noise: near 1 if every channel is alive."""
        power = np.einsum("tc,tc->t", self.noise, self.noise) / self.noise.shape[1]
        pieces = np.array_split(power, max(1, len(power) // 64))
        return max(float(np.median([piece.mean() for piece in pieces])), 1e-3)

    @cached_property
    def medians(self) -> Array:
        """Each channel's median square of whitened noise."""
        return middle(np.square(self.noise, order="F"))[0]

    @cached_property
    def clean_noise(self) -> Array:
        """The whitened noise with its artefacts weighted down."""
        return np.asarray(self.noise * self.ordinary[:, None] / np.sqrt(self.ordinary.mean()), "f")

    def _apply(self, samples: Array, taps: Array) -> Array:
        if not self.basis.size:
            return _filter(samples, taps)
        white = _product(_filter(_product(samples, self.basis), taps), self.basis.T)
        flat = (-1, samples.shape[-2] * samples.shape[-1])
        _add_shared(
            dense(samples).reshape(flat), dense(self.rest), len(self.gains), white.reshape(flat)
        )
        return white


def centred(white: Array) -> Array:
    """Take each channel's mean out of each whitened trial, (trials, time, channels), in place."""
    white -= white[:, AR_ORDER:].mean(axis=1, keepdims=True)
    return white


def _scaled(samples: Array, gains: Array) -> Array:
    scaled = np.empty(samples.shape, np.float32)
    _scale(dense(samples).reshape(-1, len(gains)), dense(gains), scaled.reshape(-1, len(gains)))
    return scaled


@kernel()
def _scale(rows: Array, gains: Array, out: Array) -> None:
    for t in range(len(rows)):
        for c in range(len(gains)):
            value = rows[t, c] * gains[c]
            out[t, c] = _MOST if value > _MOST else -_MOST if value < -_MOST else value


def _product(samples: Array, matrix: Array) -> Array:
    flat = dense(samples).reshape(-1, samples.shape[-1]) @ matrix
    return flat.reshape(*samples.shape[:-1], -1)


def _filter(samples: Array, taps: Array) -> Array:
    """Filter (..., time, channels) by products, each row beside those before it."""
    length, channels = samples.shape[-2:]
    rows, taps = (dense(each).reshape(-1, channels) for each in (samples, taps))
    white = np.empty_like(rows)
    lagged = np.empty((min(len(rows), _AT_ONCE), len(taps)), np.float32)
    for first in range(0, len(rows), _AT_ONCE):
        some = lagged[: len(rows) - first]
        _lag(rows, first, length, some)
        np.dot(some, taps, out=white[first : first + _AT_ONCE])
    return white.reshape(samples.shape)


@kernel()
def _lag(rows: Array, first: int, length: int, out: Array) -> None:
    """Put each row from `first` on beside those before it in its epoch of `length` rows."""
    channels = np.uint64(rows.shape[1])  # unsigned indices need no check, and vectorise
    for i in range(len(out)):
        known, target = (first + i) % length, out[i]
        for lag in range(AR_ORDER + 1):
            source, at = rows[first + i - min(lag, known)], np.uint64(lag) * channels
            for c in range(channels):
                target[at + c] = source[c] if lag <= known else 0


@kernel(fastmath=True)
def _add_shared(epochs: Array, taps: Array, channels: int, out: Array) -> None:
    """Add one filter's output for every channel. Epochs are rows of time x channels."""
    for i in range(len(epochs)):
        for lag in range(len(taps)):
            source, target, tap = epochs[i], out[i, lag * channels :], taps[lag]
            for j in range(len(target)):
                target[j] += tap * source[j]


def fit_whitener(stretches: Sequence[tuple[int, Array]]) -> Whitener:
    """Fit to the newest of some noise: (trial number, (time, channels)) pairs, oldest first."""
    kept = _newest([(n % GROUPS, s) for n, s in stretches if len(s) > AR_ORDER], MAX_ROWS)
    samples = np.concatenate([segment for _, segment in kept], dtype=np.float32)
    groups = np.concatenate(
        [np.where(np.arange(len(s)) < AR_ORDER, -1, group) for group, s in kept]
    )
    spread = np.median([np.abs(segment).mean(axis=0) for _, segment in kept], axis=0)
    spread = (spread * np.sqrt(np.pi / 2)).astype(np.float32)
    gains = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-20)
    samples = _scaled(samples, gains)
    weights = _ordinariness(samples)
    if len(gains) <= MAX_FULL:
        basis, rest = np.zeros((len(gains), 0), np.float32), np.zeros(AR_ORDER + 1, np.float32)
        taps = _autoregressions(samples, groups, weights)
    else:
        basis = _leading_components(samples, weights)
        inside = samples @ basis
        picked = np.linspace(0, len(gains) - 1, 8).astype(int)
        outside = (samples[:, picked] - inside @ basis[picked].T).T.reshape(-1, 1)
        repeated = (np.tile(values, len(picked)) for values in (groups, weights))
        rest = _autoregressions(outside, *repeated)[-1].ravel()
        rest *= np.float32(np.sqrt(1 - _REDUCED / len(gains)))
        shared = rest[:, None, None] * np.eye(_REDUCED, dtype=np.float32)
        taps = _autoregressions(inside, groups, weights) - shared
    model = Whitener(
        gains, basis, taps, rest, samples[:0], weights[:0], np.array(stretches[-1][0] + 1)
    )
    recent = _newest(kept, max(2000, _MAX_NOISE_VALUES // len(gains)))
    noise = np.concatenate([model(s, group)[AR_ORDER:] for group, s in recent])
    return replace(model, noise=noise, ordinary=weights[groups >= 0][-len(noise) :])


def _newest(stretches: list[tuple[int, Array]], rows: int) -> list[tuple[int, Array]]:
    lengths = np.cumsum([len(segment) for _, segment in reversed(stretches)])
    return stretches[-1 - int(np.searchsorted(lengths, rows)) :]


def _leading_components(samples: Array, weights: Array) -> Array:
    """Return the leading principal axes, (channels, components), by subspace iteration."""
    step = max(1, len(samples) // 4000)
    samples = samples[::step] * weights[::step, None]
    basis: Array = np.random.default_rng(0).standard_normal((samples.shape[1], _REDUCED), "f")
    for _ in range(3):
        basis = np.linalg.qr(samples.T @ (samples @ basis))[0]
    return basis


def _autoregressions(samples: Array, groups: Array, weights: Array) -> Array:
    """Return whitening taps without each group, then with all."""
    grams, counts = [], []
    for group in range(GROUPS):
        rows = np.flatnonzero(groups == group)
        lagged = samples.take(rows[:, None] - np.arange(AR_ORDER + 1), axis=0)
        lagged *= weights[rows, None, None]
        lagged = lagged.reshape(len(rows), (AR_ORDER + 1) * samples.shape[1])
        grams.append((lagged.T @ lagged).astype(np.float64))
        counts.append(int(np.square(weights[rows]).sum()))
    total, count = reduce(np.add, grams), sum(counts)
    models = [_taps(total - gram, count - n) for gram, n in zip(grams, counts, strict=True)]
    return np.array([*models, _taps(total, count)], np.float32)


def _ordinariness(samples: Array) -> Array:
    """Return 1 for each sample, or less where the power of the signal or of its steps is unusual.

    The larger an artefact is, the less it adds to the covariance of the weighted samples.
    """
    weights = np.ones(len(samples), np.float32)
    pieces = (samples[first : first + 257] for first in range(0, len(samples), 256))  # in cache
    steps = [np.vecdot(step, step) for step in (piece[1:] - piece[:-1] for piece in pieces)]
    for squares, limit in ((np.hstack([0, *steps]), UNUSUAL), (np.vecdot(samples, samples), 4)):
        power = np.convolve(squares, np.ones(2 * AR_ORDER + 1), "same") + 1e-9
        np.minimum(weights, weight(power[: len(weights)], limit * np.median(power)), out=weights)
    return weights


def _taps(gram: Array, rows: int) -> Array:
    """Solve the Gram matrix of [now, 1 back, ...] for taps, (AR_ORDER + 1, channels, channels)."""
    channels, rows = len(gram) // (AR_ORDER + 1), max(rows, 1)
    shared = np.einsum("icjc->ij", gram.reshape(2 * (AR_ORDER + 1, channels))) / channels / rows
    scalar = np.linalg.solve(shared[1:, 1:] + 1e-5 * np.eye(AR_ORDER), shared[1:, 0])
    start = np.kron(scalar[:, None], np.eye(channels))
    ridge = _RIDGE * channels * max(shared[0, 0] - scalar @ shared[1:, 0], 0)
    past, cross = gram[channels:, channels:].copy(), gram[channels:, :channels]
    ridge += 1e-6 * np.trace(past) / AR_ORDER + 1e-9 * rows  # the Gram matrix was summed in float32
    past.flat[:: len(past) + 1] += ridge
    factor = linalg.cho_factor(past.T, lower=True, overwrite_a=True, check_finite=False)
    predictor = linalg.cho_solve(factor, cross + ridge * start, check_finite=False)
    errors = np.vstack([np.eye(channels), -predictor])
    left = gram[:channels, :channels] - predictor.T @ (cross - ridge * (start - predictor))
    values, axes = np.linalg.eigh((left + left.T) / (2 * rows))
    values = np.maximum(values, 0)
    values += (_FLOOR + channels / rows) * values.mean() + 1e-8
    return (errors @ (axes / np.sqrt(values)) @ axes.T).reshape(AR_ORDER + 1, channels, channels)
