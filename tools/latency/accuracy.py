"""Latency accuracy in simulation, as published online, beside its limit and peers."""

from dataclasses import replace
from functools import partial

import numpy as np

from stream_realign._simulation import evoked
from stream_realign._simulation.session import jitter_reduction
from tools import harness
from tools.harness import in_parallel, published, run, table
from tools.latency import peers

SNRS = (0.08, 0.13, 0.2, 0.32, 0.5, 0.79, 2.0)
_SCORED = slice(50, None)


def simulated(
    shape: str, jitter: str, snr: float, seed: int, with_peers: bool = False
) -> list[float]:
    session = evoked.standard(shape, snr, seed=seed, jitter=jitter)
    recording, truth = session.recording, session.latencies["response"][_SCORED]
    messages = run(recording, session.config)
    latency = published(messages, "response")[_SCORED]
    offset = np.nanmean(latency - truth)
    low, high = published(messages, "response", "interval")[_SCORED].T
    scores = [
        jitter_reduction(peers.limit(recording, shape, snr, jitter)[_SCORED], truth),
        jitter_reduction(published(messages, "response", "shift")[_SCORED], truth),
        float(np.mean((low <= truth) & (truth <= high))),
        float(np.mean((low <= truth + offset) & (truth + offset <= high))),
        1000 * abs(offset),
    ]
    if with_peers:
        smoothed = replace(recording, samples=peers.band_passed(recording, 0.5, 8))
        for method in ("woody", "dvca"):
            runs = [run(each, session.config, method=method) for each in (recording, smoothed)]
            found = [published(messages, "response", "shift")[_SCORED] for messages in runs]
            scores.append(max(jitter_reduction(each, truth) for each in found))
        epochs = harness.epochs_of(recording, -0.3, 0.799).reshape(200, 1, -1, 10).mean(axis=3)
        fits = [peers.affinewarp_shifts(epochs, 100, 0.3, penalty) for penalty in peers.PENALTIES]
        scores.append(max(jitter_reduction(fit[_SCORED], truth) for fit in fits))
    return scores


def _simulation(title: str, kinds: list[tuple[str, str]], with_peers: bool, seeds: range) -> None:
    names = ["limit", "bayes", "coverage", "coverage less the anchor's error", "that error, ms"]
    names += ["woody", "dvca", "affinewarp"]
    rows, gaps, least = [], [], []
    for shape, jitter in kinds:
        cases = [(shape, jitter, snr, seed, with_peers) for snr in SNRS for seed in seeds]
        means = (
            np.reshape(in_parallel(simulated, cases), (len(SNRS), len(seeds), -1)).mean(axis=1).T
        )
        rows += [
            [f"{shape}, {jitter}: {name}", *row] for name, row in zip(names, means, strict=False)
        ]
        gaps += list(means[0] - means[1])
        least += list(means[1])
    table(title, ["SNR", *SNRS], rows)
    print(f"\nLargest gap to the limit {max(gaps):.3f}; least reduction {min(least):.3f}.")


def _beside_sampler(shape: str, jitter: str, snr: float, seed: int) -> list[float]:
    session = evoked.standard(shape, snr, seed=seed, jitter=jitter)
    recording = session.recording
    fits = [peers.limit(recording, shape, snr, jitter)]
    fits += [peers.sampled(recording, shape, snr, told) for told in (jitter, None)]
    fits += [published(run(recording, session.config), "response", "shift")]
    return [jitter_reduction(fit[_SCORED], session.latencies["response"][_SCORED]) for fit in fits]


def _attainable(seeds: range) -> None:
    rows = []
    for shape, jitter in (("tri", "uniform"), ("bi", "skewed")):
        for snr in SNRS[:3]:
            cases = [(shape, jitter, snr, seed) for seed in seeds]
            limit, *others = np.mean(in_parallel(_beside_sampler, cases), axis=0)
            rows.append([f"{shape}, {jitter}, SNR {snr}", *(limit - others)])
    header = ["", "sampler told the jitter's distribution", "sampler that learns it", "bayes"]
    table("The gap to the limit when the waveform has to be learned", header, rows, 3)


def main() -> None:
    standard = [("mono", "gaussian"), ("bi", "gaussian")]
    unseen = [("tri", "gaussian"), ("mono", "uniform"), ("bi", "skewed"), ("tri", "uniform")]
    parts = {
        "standard": (partial(_simulation, "The standard simulation", standard, True), 6),
        "unseen": (partial(_simulation, "Other waveforms and jitter", unseen, False), 6),
        "attainable": (_attainable, 6),
    }
    harness.run_parts(__doc__, parts)


if __name__ == "__main__":
    main()
