"""How well onsets are timed: bursts of known onset and many shapes, added to real ECoG."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, signal, special

from stream_realign._arrays import Array
from stream_realign._recording import Recording
from stream_realign._simulation import ecog
from stream_realign._simulation.session import make_recording
from stream_realign.messages import Message, Network
from tools import DATA, harness
from tools.harness import in_parallel, run, table, trials_of
from tools.latency import peers
from tools.onsets.shapes import OTHERS, SHAPES

_GAINS = (1.5, 2.0, 3.0, 4.0)
_SHAPES = SHAPES | OTHERS
_SEEDS, _SCORED, _NEAR = 6, slice(40, None), 0.025
_MEAN, _SD = 0.4, 0.1  # of the true onsets


def config(baseline: float, task: float | None = None, **onsets: object) -> dict:
    windows = {"baseline": [-baseline, 0], "task": [0, task or baseline]}
    return {"conditions": {"stimulus": ["stimulus"]}, "onsets": windows | onsets}


def background() -> Array:
    return np.load(DATA / "ecog-background" / "ecog_1000hz.npy").astype(float).ravel()


def by_trial(messages: list[Message], field: str, channel: str = "ch1") -> Array:
    """Return a channel's entry in a field of every trial, NaN where it has none."""
    blank = (np.nan, np.nan) if field == "onset_intervals" else np.nan
    return np.array([getattr(t, field).get(channel, blank) for t in trials_of(messages)])


def session(gain: float, shape: str, seed: int, sd: float = _SD) -> tuple[Recording, Array]:
    rng, series = np.random.default_rng(seed), background()
    events = np.arange(2 + rng.uniform(0, 3), len(series) / 1000 - 2, 3.1)
    truth = rng.normal(_MEAN, sd, len(events))
    ecog.add_bursts(rng, series, 1000, events + truth, gain, _SHAPES[shape])
    return make_recording(series[:, None], 1000, events, "background"), truth


def told_the_shape(recording: Recording, gain: float, shape: Callable[[Array], Array]) -> Array:
    """Return the onsets of offline fits that know the shape, gain and spread, (fits, trials).

    The filters are zero-phase. The fits differ in their tempering, and in whether they give the
    posterior mean or the middle of its most probable 50 ms.
    """
    band = peers.band_passed(recording, 70, 170)[:, 0]
    for hertz in (60, 120, 180):
        band = signal.filtfilt(*signal.iirnotch(hertz, hertz / 2, 1000), band)
    power = np.abs(signal.hilbert(band)) ** 2
    whole = Recording(power[:, None], recording.stamps, 1000, ["power"], recording.markers)
    usual = np.median(harness.epochs_of(whole, -1.5, 0).mean(axis=2))
    task = harness.epochs_of(whole, 0, 1.5)[:, 0] / usual
    times = np.arange(task.shape[1]) / 1000
    starts = times[:1000:2]
    excess = ndimage.gaussian_filter1d((gain * shape(times - starts[:, None])) ** 2, 3)
    likelihood = task @ (excess / (1 + excess)).T - np.log1p(excess).sum(axis=1)
    fits = []
    for share in (0.03, 0.05, 0.07, 0.1):
        posterior = special.softmax(share * likelihood - 0.5 * ((starts - _MEAN) / _SD) ** 2, 1)
        near = ndimage.uniform_filter1d(posterior, 25, mode="constant")
        fits += [posterior @ starts, starts[near.argmax(axis=1)]]
    return np.array(fits)


def _against_crossings(gain: float, seed: int) -> list[float]:
    recording, truth = session(gain, "10 ms rise", seed)
    messages = run(recording, config(1.5))
    found = [by_trial(messages, "onsets"), by_trial(messages, "crossings")]
    errors = (np.array([*found, peers.coon_offline(recording, 1.5)[0]]) - truth)[:, _SCORED]
    low, high = by_trial(messages, "onset_intervals").T
    covered = ((low <= truth) & (truth <= high))[_SCORED][np.isfinite(errors[0])]
    near = np.mean(np.abs(errors) <= _NEAR, axis=1)
    return [*near, *1000 * np.nanmedian(errors, axis=1), covered.mean()]


def bursts(seed: int) -> None:
    cases = [(gain, seed + s) for gain in _GAINS for s in range(_SEEDS)]
    results = np.reshape(in_parallel(_against_crossings, cases), (len(_GAINS), _SEEDS, -1))
    kinds = ["onset, online", "crossing, online", "Coon and Schalk, offline"]
    names = [*kinds, *(f"{kind}: median error, ms" for kind in kinds), "90 % intervals cover"]
    rows = [[name, *row] for name, row in zip(names, results.mean(axis=1).T, strict=True)]
    table("Share of trials 41 on with an onset within 25 ms", ["gain", *_GAINS], rows)


def _one_shape(shape: str, seed: int) -> list[float]:
    recording, truth = session(2.0, shape, seed)
    messages = run(recording, config(1.5))
    errors = (by_trial(messages, "onsets") - truth)[_SCORED]
    low, high = by_trial(messages, "onset_intervals").T
    covered = ((low <= truth) & (truth <= high))[_SCORED][np.isfinite(errors)]
    first, last = harness.last(messages, Network).channels["ch1"].mean_onset_interval
    told = (told_the_shape(recording, 2.0, _SHAPES[shape]) - truth)[:, _SCORED]
    near = np.mean(np.abs([errors, *told]) <= _NEAR, axis=1)
    return [1000 * np.nanmedian(errors), covered.mean(), first <= _MEAN <= last, *near]


def shapes(seed: int) -> None:
    rows = []
    for shape in _SHAPES:
        results = np.array(in_parallel(_one_shape, [(shape, seed + s) for s in range(_SEEDS)]))
        error, covered, mean_covered, ours, *told = results.mean(axis=0)
        rows.append([shape, ours, results[:, 3].min(), max(told), error, covered, mean_covered])
    header = ["shape", "within 25 ms", "worst session", "told the shape", "median error, ms"]
    table("Gain 2, trials 41 on", [*header, "intervals cover", "the mean's cover"], rows, 3)
