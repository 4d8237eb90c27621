"""Fitting the classifier to a continuous signal in which responses may overlap.

The response to every stimulus and the added response to targets are solved for together, by
weighted least squares on the whitened signal. The signal is cut into folds, and whatever decides
how far a score is trusted (its size, its variance, the jitter, the weight of each template) is
measured with a noise model and a template that left the trial's fold out.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from stream_realign._arrays import Array
from stream_realign._classify.mixture import PriorRatios, own_weights, weights_beside
from stream_realign._classify.model import Classifier, Span, with_history
from stream_realign._classify.regression import Regression, solve
from stream_realign._classify.signal import Cleaner
from stream_realign._signal.denoising import denoise
from stream_realign._signal.lags import filtered
from stream_realign._signal.layout import AR_ORDER
from stream_realign._signal.posterior import FINE, fine_shifts
from stream_realign._signal.sample_weights import local_power, power_limits, sample_weights
from stream_realign._signal.shifts import KEPT_NOISE, over_shifts, scaled_likelihoods
from stream_realign._signal.whitening import GROUPS, MAX_ROWS, Whitener, fit_whitener

FEWEST = GROUPS  # trials of each class
_NOISE_PIECE, _POWER_PIECE = 256, 56  # samples that the noise model, or the weights, take together
_PASSES = 3
_WIDTHS = np.geomspace(0.03, 0.6, 10)  # of the shift's prior: SD over the largest shift
_SIZES = np.geomspace(0.8, 2.5, 8)  # of the response at its own shift, over that at the marker
_LEAST_SIZE = 0.1  # in SDs of the score


@dataclass(frozen=True)
class Fitted:
    """A classifier, with the cleaning of its signal, and its filter for `detect`."""

    classifier: Classifier
    cleaner: Cleaner
    matched_filter: Array  # (channels, taps)
    noise_rate: float  # in a sample
    roughness: float = 0.0  # of its score on noise; 0 if that is not known

    @classmethod
    def of(
        cls,
        steps: Array,
        markers: Array,
        targets: Array,
        span: Span,
        prior: PriorRatios | None = None,
    ) -> "Fitted":
        """Fit to the differences of a signal, as a `TrainingSet` keeps them."""
        cleaner = Cleaner.of(steps)
        classifier = fit_classifier(*cleaner(steps), markers, targets, span, prior)
        taps, rate, roughness, *_ = classifier.matched_filter()
        whitener = classifier.whitener
        without_signal = replace(whitener, noise=whitener.noise[:0].copy(), ordinary=np.zeros(0))
        classifier = replace(classifier, whitener=without_signal)
        return cls(classifier, cleaner, taps.T.copy(), rate, roughness[0])


def fit_classifier(
    samples: Array,
    present: Array,
    markers: Array,
    targets: Array,
    span: Span,
    prior: PriorRatios | None = None,
) -> Classifier:
    """Fit to a high-passed signal, (time, channels), with at least `FEWEST` trials of each class.

    `present`, (time,), is False between stretches of signal. `markers` are positions in samples,
    and `targets` is True for the targets among them. A `prior`'s ratios for them get a weight too.
    """
    order = np.argsort(markers, kind="stable")
    targets = targets[order]
    regression = Regression(markers[order] + span.start, targets, span, len(samples))

    # Whiten the signal, and weigh each sample by the power around it.
    whitener = _noise_model(samples, present, regression)
    white = _whiten_held_out(samples, whitener, regression)
    present = with_history(present)
    white *= present[:, None]
    weights, limits = _weights(white, whitener.scaled(samples), present, span.rate)
    alive = max(np.count_nonzero(whitener.gains), 1)
    noise = np.median(np.vecdot(white, white)[present]) / alive + 1e-12
    white *= weights[:, None]

    # One template has the targets at their markers. The other spreads each by its posterior.
    locked = _template(regression, white, weights, noise, None)
    locked_size = locked.size(targets)
    locked_ratios = locked.ratios(locked_size)[:, span.max_lag * FINE]
    realigned = locked
    for turn in range(_PASSES + 1):
        shifts, realigned_size = _learn_jitter(realigned, targets, span.max_lag)
        realigned_ratios, posterior = over_shifts(realigned.ratios(realigned_size), shifts)
        if turn < _PASSES:
            realigned = _template(regression, white, weights, noise, posterior[targets])

    # Weigh their ratios against each other, and then against any prior's.
    mixture = own_weights(locked_ratios, realigned_ratios, targets)
    own_ratios = mixture[0] * locked_ratios + mixture[1] * realigned_ratios
    logits = own_ratios + mixture[2] + special.logit(targets.mean())
    prior_weight = 0.0
    if prior:
        in_order = prior._replace(ratios=prior.ratios[order])
        own_weight, prior_weight, constant = weights_beside(own_ratios, in_order, targets)
        mixture = np.r_[own_weight * mixture[:2], constant]

    both = [(locked, locked_size), (realigned, realigned_size)]
    return Classifier(
        span=span,
        whitener=replace(whitener, taps=whitener.taps[-1:]),
        limits=limits,
        filters=np.array([t.waveform * (size / t.spread) for t, size in both], np.float32),
        costs=np.array([np.square(t.waveform).sum(axis=1) * size**2 / 2 for t, size in both]),
        baselines=np.array([t.baseline * size for t, size in both]),
        shifts=shifts,
        mixture=mixture,
        headroom=_headroom(locked.own_size, locked_size),
        fit=float(special.log_expit(np.where(targets, logits, -logits)).mean()),
        prior_weight=float(prior_weight),
    )


def _pieces(present: Array, rows: slice, size: int) -> list[slice]:
    """Cut the present samples among some rows into unbroken pieces of up to `size`."""
    ends = rows.start + np.flatnonzero(np.diff(present[rows], prepend=False, append=False))
    return [
        slice(first, min(first + size, stop))
        for start, stop in ends.reshape(-1, 2)
        for first in range(start, stop, size)
    ]


def _weights(white: Array, raw: Array, present: Array, rate: float) -> tuple[Array, Array]:
    """Return each sample's weight, and the limits of the power, treating pieces as epochs."""
    pieces = np.array([(p.start, p.stop) for p in _pieces(present, slice(0, None), _POWER_PIECE)])
    lengths, groups = pieces[:, 1] - pieces[:, 0], []
    for length in np.unique(lengths):
        rows = np.maximum(pieces[lengths == length, :1] + np.arange(-AR_ORDER, length), 0)
        groups.append((rows[:, AR_ORDER:], local_power(white[rows], raw[rows], rate)))
    limits = power_limits(max(groups, key=lambda group: group[0].size)[1])
    weights = np.zeros(len(white), np.float32)
    for rows, power in groups:
        weights[rows] = sample_weights(power, limits)[:, AR_ORDER:]
    return weights, limits


def _noise_model(samples: Array, present: Array, regression: Regression) -> Whitener:
    """Fit the autoregression to what the responses leave."""
    rows = np.flatnonzero(present)
    sizes = np.median(np.abs(samples[rows[:: len(rows) // 2000 + 1]]), axis=0)
    scales = 1 / np.where(sizes > 0, sizes, np.inf)
    scaled = samples * scales
    regressors, _ = regression.regressors()
    weighted = regressors.T * _weights(scaled, scaled, present, regression.span.rate)[0]
    left = samples - regressors @ solve(weighted @ regressors, weighted @ samples)[0]
    pieces = [
        (group, left[piece])
        for group, fold in enumerate(regression.folds)
        for piece in _pieces(present, fold, _NOISE_PIECE)
    ]
    count = min(len(pieces), len(pieces) * MAX_ROWS // len(rows))
    return fit_whitener([pieces[i] for i in np.linspace(0, len(pieces) - 1, count).astype(int)])


def _whiten_held_out(samples: Array, whitener: Whitener, regression: Regression) -> Array:
    parts = []
    for group, fold in enumerate(regression.folds):
        first = max(fold.start - AR_ORDER, 0)
        parts.append(whitener(samples[first : fold.stop], group)[fold.start - first :])
    return np.concatenate(parts)


@dataclass(frozen=True)
class _Template:
    """A template, and every trial's scores on one that left its fold out."""

    waveform: Array  # (width, channels), of unit energy
    spread: float  # the SD of its score on other stimuli
    baseline: Array  # (steps,): their mean score, in that SD
    scores: Array  # (trials, steps): less the baseline, in that SD
    seen: Array  # (trials, steps): the share of the template's energy that artefacts leave
    own_size: float  # the mean score of the targets that it was made from

    def ratios(self, size: float) -> Array:
        """Return the log likelihood ratios at each shift, if the response has this size."""
        return size * self.scores - size**2 / 2 * self.seen

    def size(self, targets: Array) -> float:
        """Return the targets' mean score at the marker."""
        middle = self.scores.shape[1] // 2
        mean = self.scores[targets, middle].sum() / (self.seen[targets, middle].sum() + 1e-6)
        return max(float(mean), _LEAST_SIZE)


def _template(
    regression: Regression, white: Array, weights: Array, noise: float, posterior: Array | None
) -> _Template:
    """Fit a template with the targets at their markers, or spread by a `posterior`."""
    width, (regressors, added) = regression.span.width, regression.regressors(posterior)
    grams = np.array(
        [regressors[f].T * weights[f] @ regressors[f] for f in regression.folds], float
    )
    sums = np.array([regressors[f].T @ white[f] for f in regression.folds], float)
    grams[:, :width, :width] += added * grams[:, :1, :1] / max(1 - added[0, 0], 1e-3)
    scores, seen = np.zeros(
        (2, len(regression.rows), 2 * regression.span.max_lag * FINE + 1), np.float32
    )
    for fold in range(GROUPS + 1):  # the last leaves nothing out
        kept = np.arange(GROUPS) != fold
        responses, variance = solve(grams[kept].sum(axis=0), sums[kept].sum(axis=0))
        variance *= noise * (1 if posterior is None else KEPT_NOISE)
        waveform = denoise(responses[:width] / np.sqrt(variance))
        waveform /= max(float(np.linalg.norm(waveform)), 1e-20)
        if (trials := regression.fold_of == fold).any():
            rows, margin = regression.rows[trials], regression.span.max_lag + 2
            near = slice(max(rows[0] - margin, 0), rows[-1] + margin + width)
            energy = np.correlate(weights[near], np.square(waveform).sum(axis=1))
            scores[trials] = regression.around(filtered(white[near], waveform), near.start, trials)
            seen[trials] = regression.around(energy, near.start, trials)
    others = ~regression.targets
    baseline = scores[others].sum(axis=0) / (seen[others].sum(axis=0) + 1e-6)
    scores -= baseline * seen
    spread = float(np.sqrt(np.square(scores[others]).sum() / (seen[others].sum() + 1e-6))) + 1e-6
    own_size = float(np.vdot(waveform, responses[:width])) / spread
    return _Template(waveform, spread, baseline / spread, scores / spread, seen, own_size)


def _learn_jitter(template: _Template, targets: Array, max_lag: int) -> tuple[Array, float]:
    """Return the prior of the shift and the response's size, averaged by their evidence."""
    shifts = fine_shifts(max_lag) / max(max_lag, 1)
    priors = special.softmax(-0.5 * (shifts / _WIDTHS[:, None]) ** 2, 1)
    sizes = _SIZES * template.size(targets)
    own = replace(template, scores=template.scores[targets], seen=template.seen[targets])
    ratios = np.array([own.ratios(size) for size in sizes], float)
    likelihoods, top = scaled_likelihoods(ratios)
    odds = special.softmax((np.log(likelihoods @ priors.T) + top).sum(axis=1))
    return odds.sum(axis=0) @ priors + 1e-12, float(odds.sum(axis=1) @ sizes)


def _headroom(own: float, held_out: float) -> float:
    """Return the AUC that twice the trials would add, from d' on seen and on held-out targets.

    If a template has the energy S of the response and N of noise, these are sqrt(S + N) and
    S / sqrt(S + N). Twice the trials halve N.
    """
    own = max(own, held_out)
    doubled = own * held_out / np.sqrt((own**2 + own * held_out) / 2)
    return float(special.ndtr(doubled / np.sqrt(2)) - special.ndtr(held_out / np.sqrt(2)))
