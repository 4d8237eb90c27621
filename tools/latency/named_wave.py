"""Whether the named wave is timed, and not the sharp peaks or the neighbours beside it."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from scipy import interpolate, sparse

from stream_realign._adapters.files.epoch_files import from_epochs
from stream_realign._arrays import Array
from stream_realign._recording import Recording
from stream_realign._simulation.evoked import add_responses, bump
from stream_realign._simulation.session import jitter_reduction
from stream_realign.messages import Contrast, Message, Quality, Trial
from tools import DATA, harness, spellers
from tools.harness import in_parallel, table
from tools.latency import few_trials, recordings, sessions

PEOPLE = ("S02", "S06", "S07", "S11", "S13", "S14", "S18", "S21")
BACKGROUNDS = ("eeglab-tutorial", "gtec-S1", "gtec-S2")
_OTHER_BACKGROUNDS = ("gtec-S4", "bnci-s7", "bnci-s9")
FLASHING = ("gtec-S1", "gtec-S2", "gtec-S4")
_OTHER_FLASHING = ("bnci-s7", "bnci-s9")
DELAY = 0.04


class Early(NamedTuple):
    """An N1 and a P2 that are locked to the marker, and the P3 beside them."""

    size: float = 1.0  # times -10 and 7 uV
    later: float = 0.0  # than 150 and 220 ms
    p3: float = 25.0  # uV
    moved: float = 0.0  # the SD by which every marker is moved too


class Timed(NamedTuple):
    """What one session published of a wave whose latencies are known."""

    reduction: float
    jitter: float  # ms, as the final analysis has it
    covered: bool  # whether its interval holds the SD of the true latencies
    running_jitter: float
    running_covered: bool


def delayed_in_half(person: str, first: int = 1, delay: float = DELAY) -> Recording:
    """Return a person's epochs without blinks. From the `first`, every second one's P3 is later."""
    epochs = mne.read_epochs(DATA / f"feedback/{person}-epo.fif", verbose="error")["good"]
    forehead = np.ptp(epochs.get_data(["Fp1", "Fp2"]).mean(axis=1), axis=1)
    eyes = np.ptp(epochs.get_data("EOG")[:, 0], axis=1)
    samples = epochs.get_data()[(forehead <= 60e-6) & (eyes <= 80e-6)]

    times = epochs.times
    read_at = times - delay * np.clip((times - 0.26) / (0.34 - 0.26), 0, 1)
    late = np.arange(len(samples)) % 2 == first
    samples[late] = interpolate.CubicSpline(times, samples[late], axis=2)(read_at)

    events = np.c_[1000 * np.arange(len(samples)), 0 * late, 1 + late]
    labels = {"as it was": 1, "delayed": 2}
    changed = mne.EpochsArray(samples, epochs.info, events, times[0], labels, verbose="error")
    return from_epochs(changed, Path(person), np.full(samples.shape[1], 1e6), lambda _: None)


def contrast_of(person: str, first: int = 1, delay: float = DELAY) -> list[list[float]]:
    """Return the last running difference and the final one, each with its interval, in ms."""
    wave = {"window": [0.1, 0.52], "max_shift": 0.08, "polarity": "positive", "channel": "Cz"}
    config = {
        "conditions": {"a": ["as it was"], "b": ["delayed"]},
        "align": {"components": {"p3": wave}, "contrasts": [["a", "b"]]},
    }
    messages = harness.run(delayed_in_half(person, first, delay), config)
    contrasts = [message for message in messages if isinstance(message, Contrast)][-2:]
    return [
        [1000 * value for value in (each.difference, *each.interval)]
        if each.interval
        else [np.nan] * 3
        for each in contrasts
    ]


def _real(_: range) -> None:
    cases = [("every second", 1, DELAY), ("the others", 0, DELAY), ("none", 1, 0.0)]
    for title, first, delay in cases:
        found = np.array(in_parallel(contrast_of, [(each, first, delay) for each in PEOPLE]))
        holds = (found[..., 1] <= 1000 * delay) & (1000 * delay <= found[..., 2])
        rows = [
            [person, *("{:.0f} ({:.0f} to {:.0f})".format(*each) for each in both)]
            for person, both in zip(PEOPLE, found, strict=True)
        ]
        rows.append(["mean", *np.nanmean(found[..., 0], axis=0)])
        rows.append([f"intervals that hold {1000 * delay:.0f} ms", *holds.sum(axis=0)])
        table(f"The P3 is delayed in {title} of the epochs", ["", "running", "final"], rows, 0)


def with_early_peaks(name: str, seed: int, early: Early) -> tuple[Recording, Array]:
    """Return the known P3 in real noise with locked peaks before it, and its true latencies."""
    recording, truth, _ = few_trials.with_response(name, seed, early.p3, 0.07, 150)
    covariance = few_trials.background(name)[1]
    own_row = np.random.default_rng([seed, 1]).integers(len(covariance))
    pattern = covariance[own_row] / np.abs(covariance[own_row]).max()

    def peaks(times: Array) -> Array:
        times = times - early.later
        return 7 * bump(times, 0.22, 0.025) - 10 * bump(times, 0.15, 0.02)

    times = harness.marker_times(recording)
    starts = np.searchsorted(recording.stamps, times) / recording.rate
    gains = np.full(len(starts), early.size)
    add_responses(recording.samples, recording.rate, peaks, starts, gains, pattern)
    moves = harness.offsets(seed + 1000, len(times), early.moved or 1) * bool(early.moved)
    return harness.with_markers(recording, times + moves), truth - moves


def _timed(messages: list[Message], condition: str, component: str, truth: Array) -> Timed:
    own = [m for m in messages if isinstance(m, Trial | Quality) and m.condition == condition]
    shifts = harness.published(own, component, "shift")
    figures: list[Any] = [jitter_reduction(shifts[len(truth) // 3 :], truth[len(truth) // 3 :])]
    for quality in [m for m in own if isinstance(m, Quality)][:-3:-1]:
        low, high = quality.jitter_interval.get(component, (np.nan, np.nan))
        figures += [1000 * quality.jitter.get(component, np.nan), low <= truth.std() <= high]
    return Timed(*figures)


def beside_early_peaks(name: str, early: Early, seed: int) -> Timed:
    recording, truth = with_early_peaks(name, seed, early)
    messages = harness.run(recording, harness.align_config(0.1, 0.7, 0.2))
    return _timed(messages, "stimulus", "response", truth)


def _by_session(work: Any, names: tuple[str, ...], case: Any, seeds: range) -> Array:
    """Return the `Timed` of each session, (names, seeds, figures)."""
    found = in_parallel(work, [(name, case, seed) for name in names for seed in seeds])
    return np.reshape(found, (len(names), len(seeds), -1))


_FIGURES = ["`jitter`, ms", "its interval holds the truth", "and the running one"]


def _figures(found: Array) -> list[Any]:
    jitters = ", ".join(f"{each:.0f}" for each in np.nanmean(found[..., 1], axis=1))
    return [jitters, found[..., 2].mean(), found[..., 4].mean()]


def _reductions(found: Array) -> str:
    return ", ".join(f"{each:.2f}" for each in found[..., 0].mean(axis=1))


def _early_peaks(names: tuple[str, ...], cases: dict[str, Early], seeds: range) -> None:
    alone: dict[Early, Array] = {}
    rows = []
    for title, early in cases.items():
        without = early._replace(size=0.0, later=0.0)
        if without not in alone:
            alone[without] = _by_session(beside_early_peaks, names, without, seeds)
        found = _by_session(beside_early_peaks, names, early, seeds)
        losses = alone[without][..., 0] - found[..., 0]
        rows.append([title, _reductions(alone[without]), _reductions(found)])
        rows[-1] += [losses.mean(), losses.max(), *_figures(found)]
    header = ["early peaks", "the P3 alone", "beside them", "mean loss", "worst loss", *_FIGURES]
    table(f"Jitter reduction in {', '.join(names)}, {len(seeds)} seeds", header, rows)


_EARLY = {"as described": Early(), "with markers moved by 30 ms": Early(moved=0.03)}
_VARIED = {
    "half as large": Early(size=0.5),
    "half as large again": Early(size=1.5),
    "40 ms later": Early(later=0.04),
    "beside a P3 of 15 uV": Early(p3=15.0),
}


@cache
def _without_targets(name: str) -> Recording:
    """Return a speller less its least-squares response to targets, beside that to all flashes."""
    whole = spellers.load(name)
    starts = np.searchsorted(whole.stamps, harness.marker_times(whole))
    targets = np.array([label.endswith("target") for _, label in whole.markers])
    lags = np.arange(round(0.9 * whole.rate))

    def design(rows: Array) -> sparse.csr_array:
        places = np.minimum(rows[:, None] + lags, len(whole.stamps) - 1).ravel()
        shape = len(whole.stamps), len(lags)
        return sparse.csr_array((np.ones(len(places)), (places, np.tile(lags, len(rows)))), shape)

    both = sparse.hstack([design(starts[targets]), design(starts)])
    gram = (both.T @ both).toarray() + 1e-3 * np.eye(2 * len(lags))
    responses = np.linalg.solve(gram, both.T @ (whole.samples - np.median(whole.samples, axis=0)))
    left = whole.samples - design(starts[targets]) @ responses[: len(lags)]
    return replace(whole, samples=left.astype(np.float32))


def among_flashes(name: str, classify: bool, seed: int) -> Timed:
    """Add a P3 to 150 of a speller's other flashes, and call those the targets."""
    whole = _without_targets(name)
    rng = np.random.default_rng(seed)
    times = harness.marker_times(whole)[:1200]
    others = [i for i, (_, label) in enumerate(whole.markers[:1200]) if label.endswith("other")]
    chosen = np.sort(rng.choice(others, 150, replace=False))

    covariance = few_trials.background(name)[1]
    pattern = covariance[rng.integers(len(covariance))]
    shifts = harness.offsets(seed, len(chosen), 0.04)
    starts = np.searchsorted(whole.stamps, times[chosen]) / whole.rate + shifts
    samples = whole.samples.copy()
    gains = np.full(len(chosen), 15 / np.abs(pattern).max())
    add_responses(samples, whole.rate, lambda t: bump(t, 0.35, 0.06), starts, gains, pattern)

    markers = [(time, "target" if i in chosen else "other") for i, time in enumerate(times)]
    config = harness.align_config(0.05, 0.65, 0.15)
    config["conditions"] = {"target": ["target"], "other": ["other"]}
    if classify:
        config["classify"] = {"target": "target", "other": "other"}
    recording = harness.part(replace(whole, samples=samples, markers=markers), 0, times[-1] + 3)
    return _timed(harness.run(recording, config), "target", "response", shifts)


def _flashes(names: tuple[str, ...], seeds: range) -> None:
    rows = []
    for title, classify in (("with `classify`", True), ("two plain conditions", False)):
        found = _by_session(among_flashes, names, classify, seeds)
        rows.append([title, _reductions(found), found[..., 0].mean(), found[..., 0].min()])
        rows[-1] += _figures(found)
    header = ["", "jitter reduction", "mean", "worst session", *_FIGURES]
    table(f"A P3 among the flashes of {', '.join(names)}, {len(seeds)} seeds", header, rows)


def _behaviour(_: range) -> None:
    rows = [["eeglab-tutorial", recordings.follows_reaction_times()]]
    table("Spearman's correlation with reaction time", ["", "`shift`"], rows, 3)


def ever_aligned_without_jitter(seed: int) -> bool:
    """Add a whole response that never moves to real noise."""
    names = (*sessions.CLEAR, "bnci-s7")
    name = names[seed % len(names)]
    recording, _ = with_early_peaks(name, seed, Early(p3=0.0))
    covariance = few_trials.background(name)[1]
    pattern = covariance[seed % len(covariance)]
    starts = np.searchsorted(recording.stamps, harness.marker_times(recording)) / recording.rate
    gains = 20 * np.random.default_rng(seed).lognormal(0, 0.3, len(starts)) / np.abs(pattern).max()
    add_responses(
        recording.samples, recording.rate, lambda t: bump(t, 0.4, 0.07), starts, gains, pattern
    )
    messages = harness.run(recording, harness.align_config(0.1, 0.7, 0.2))
    return any(m.verdict == "aligned" for m in messages if isinstance(m, Quality))


def _locked(seeds: range) -> None:
    found = in_parallel(ever_aligned_without_jitter, [(seed,) for seed in seeds])
    table("No jitter anywhere", ["sessions", "ever `aligned`"], [[len(found), sum(found)]])


def main() -> None:
    parts = {
        "real": (_real, 1),
        "early": (lambda seeds: _early_peaks(BACKGROUNDS, _EARLY, seeds), 5),
        "early-varied": (lambda seeds: _early_peaks(BACKGROUNDS, _VARIED, seeds), 5),
        "early-elsewhere": (lambda seeds: _early_peaks(_OTHER_BACKGROUNDS, _EARLY, seeds), 5),
        "flashes": (lambda seeds: _flashes(FLASHING, seeds), 5),
        "flashes-elsewhere": (lambda seeds: _flashes(_OTHER_FLASHING, seeds), 5),
        "behaviour": (_behaviour, 1),
        "locked": (_locked, 200),
    }
    if harness.have_data() and harness.have_data("feedback"):
        harness.run_parts(__doc__, parts)


if __name__ == "__main__":
    main()
