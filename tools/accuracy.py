"""Latency accuracy of the default estimator, as published online, beside its limit and peers."""

from dataclasses import replace

import numpy as np
from scipy import stats

from stream_realign._arrays import Array
from stream_realign._recording import Recording
from stream_realign._simulation import evoked
from stream_realign._simulation.scoring import jitter_reduction
from tools import harness, peers
from tools.harness import in_parallel, outcome, published, run, table

SNRS = (0.08, 0.13, 0.2, 0.32, 0.5, 0.79, 2.0)
RECORDINGS = {  # files, marker, window, target
    "eeglab-tutorial": ("eeglab-tutorial/*.set", "square", (0.1, 0.7), 0.45),
    "bci2000": ("bci2000/eeg2_*.dat", "StimulusType=1", (0.1, 0.8), 0.45),
    "muse-p300": ("muse-p300/*.csv", "2", (0.1, 0.6), 0.0),
}
_SCORED = slice(50, None)


def _simulated(shape: str, jitter: str, snr: float, seed: int, with_peers: bool) -> list[float]:
    session = evoked.standard(shape, snr, seed=seed, jitter=jitter)
    recording, truth = session.recording, session.latencies["response"][_SCORED]
    messages = run(recording, session.config, tests=False)
    latency = published(messages, "response")[_SCORED]
    offset = np.nanmean(latency - truth)
    low, high = published(messages, "response", "interval")[_SCORED].T - offset
    scores = [
        jitter_reduction(peers.limit(recording, shape, snr, jitter)[_SCORED], truth),
        jitter_reduction(latency, truth),
        float(np.mean((low <= truth) & (truth <= high))),
        1000 * abs(offset),
    ]
    if with_peers:
        for method in ("woody", "dvca"):
            found = published(
                run(recording, session.config, tests=False, method=method), "response"
            )
            scores.append(jitter_reduction(found[_SCORED], truth))
        epochs = harness.epochs_of(recording, -0.3, 0.799).reshape(200, 1, -1, 10).mean(axis=3)
        fits = [peers.affinewarp_shifts(epochs, 100, 0.3, penalty) for penalty in peers.PENALTIES]
        scores.append(max(jitter_reduction(fit[_SCORED], truth) for fit in fits))
        scores.append(jitter_reduction(np.zeros(len(truth)), truth))
    return scores


def _simulation(title: str, kinds: list[tuple[str, str]], seed: int, with_peers: bool) -> None:
    names = ["limit", "bayes", "bayes coverage", "bayes anchor error, ms"]
    names += ["woody", "dvca", "affinewarp", "constant guess"]
    rows, gaps, covered, least = [], [], [], []
    for shape, jitter in kinds:
        cases = [(shape, jitter, snr, seed + s, with_peers) for snr in SNRS for s in range(6)]
        means = np.reshape(in_parallel(_simulated, cases), (len(SNRS), 6, -1)).mean(axis=1).T
        rows += [
            [f"{shape}, {jitter}: {name}", *row] for name, row in zip(names, means, strict=False)
        ]
        gaps += list(means[0] - means[1])
        least += list(means[1])
        covered += list(means[2])
    table(title, ["SNR", *SNRS], rows)
    print(f"\nLargest gap to the limit {max(gaps):.3f} (target 0.04): {outcome(max(gaps) <= 0.04)}")
    print(f"Least reduction {min(least):.3f} (target 0): {outcome(min(least) >= 0)}")
    met = outcome(min(covered) >= 0.85 and max(covered) <= 0.95)
    print(f"Coverage {min(covered):.3f} to {max(covered):.3f} (target 0.85 to 0.95): {met}")


def _beside_sampler(shape: str, jitter: str, snr: float, seed: int) -> list[float]:
    session = evoked.standard(shape, snr, seed=seed, jitter=jitter)
    recording = session.recording
    fits = [peers.limit(recording, shape, snr, jitter)]
    fits += [peers.sampled(recording, shape, snr, told) for told in (jitter, None)]
    fits += [published(run(recording, session.config, tests=False), "response")]
    return [jitter_reduction(fit[_SCORED], session.latencies["response"][_SCORED]) for fit in fits]


def _attainable(seed: int) -> None:
    rows = []
    for shape, jitter in (("tri", "uniform"), ("bi", "skewed")):
        for snr in SNRS[:3]:
            cases = [(shape, jitter, snr, seed + s) for s in range(6)]
            limit, *others = np.mean(in_parallel(_beside_sampler, cases), axis=0)
            rows.append([f"{shape}, {jitter}, SNR {snr}", *(limit - others)])
    header = ["", "sampler told the jitter's distribution", "sampler that learns it", "bayes"]
    table("The gap to the limit when the waveform has to be learned", header, rows, 3)


def _all_estimates(recording: Recording, window: tuple[float, float]) -> list[list[Array]]:
    """Return the latencies of bayes, woody, dvca, affinewarp (at each penalty) and a constant."""
    config = harness.align_config(*window, 0.2)
    ours = [
        published(run(recording, config, tests=False, method=m), "response")
        for m in ("bayes", "woody", "dvca")
    ]
    filtered = replace(recording, samples=peers.band_passed(recording, 0.5, 8))
    epochs = harness.epochs_of(filtered, window[0] - 0.2, window[1] + 0.2)
    fits = [peers.affinewarp_shifts(epochs, recording.rate, 0.2, p) for p in peers.PENALTIES]
    return [*([found] for found in ours), fits, [np.zeros(len(epochs))]]


def _moved_markers(name: str, seed: int) -> list[float]:
    pattern, label, window, _ = RECORDINGS[name]
    recording = harness.real(pattern, label)
    times = np.array([time for time, _ in recording.markers])
    offsets = np.random.default_rng(seed).normal(0, 0.06, 2 * len(times))
    offsets = offsets[np.abs(offsets) <= 0.15][: len(times)]
    scored = slice(len(times) // 3, None)
    methods = _all_estimates(harness.with_markers(recording, times + offsets), window)
    return [
        max(jitter_reduction(fit[scored], -offsets[scored]) for fit in fits) for fits in methods
    ]


def _reaction_times() -> list[float]:
    pattern, label, window, _ = RECORDINGS["eeglab-tutorial"]
    recording = harness.real(pattern, label)
    times = np.array([time for time, _ in recording.markers])
    reaction = np.full(len(times), np.nan)
    for press, _ in harness.real(pattern, "rt").markers:
        trial = np.searchsorted(times, press) - 1
        reaction[trial] = press - times[trial]
    return [
        max(
            stats.spearmanr(f[20:], reaction[20:], nan_policy="omit")[0]
            for f in fits
            if f[20:].std()
        )
        for fits in _all_estimates(recording, window)[:-1]
    ]


def _real(seed: int) -> None:
    rows, seeds = [], 40
    for name, (*_, target) in RECORDINGS.items():
        scores = np.array(in_parallel(_moved_markers, [(name, seed + s) for s in range(seeds)]))
        for count in (3, seeds):
            means = scores[:count].mean(axis=0)
            error = scores[:, 0].std(ddof=1) / np.sqrt(count)
            cells = [f"{means[0]:.3f} ± {error:.3f}", *means[1:], target]
            rows.append([f"{name}, {count} seeds", *cells, outcome(means[0] >= target)])
    scores = _reaction_times()
    rows.append(
        [
            "eeglab-tutorial, Spearman with reaction time",
            *scores,
            "",
            0.6,
            outcome(scores[0] >= 0.6),
        ]
    )
    header = ["recording", "bayes", "woody", "dvca", "affinewarp", "constant guess", "target", ""]
    table("B. Real EEG with markers moved by a known offset", header, rows, 3)


def main() -> None:
    options = harness.arguments(__doc__, ["standard", "real", "unseen", "attainable"])
    if "standard" in options.parts:
        kinds = [("mono", "gaussian"), ("bi", "gaussian")]
        _simulation("A. The standard simulation", kinds, options.seed, with_peers=True)
    if "real" in options.parts and harness.have_data():
        _real(options.seed)
    if "unseen" in options.parts:
        kinds = [("tri", "gaussian"), ("mono", "uniform"), ("bi", "skewed"), ("tri", "uniform")]
        _simulation("Other waveforms and jitter", kinds, options.seed, with_peers=False)
    if "attainable" in options.parts:
        _attainable(options.seed)


if __name__ == "__main__":
    main()
