"""A fixed sample of the accuracy benchmarks, each figure beside the one that was accepted.

It exits with 1 if a figure has fallen too far, or if the recordings are not there.
"""

import argparse
import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tools import harness, spellers
from tools.classify import accuracy as classifier
from tools.classify import pools
from tools.detection import fingers
from tools.harness import in_parallel
from tools.latency import accuracy, comparisons, few_trials, named_wave, recordings, sessions, trust

ACCEPTED = Path(__file__).with_suffix(".json")
_FOLDERS = ("children", "speller-panel", "ecog-fingers", "feedback")


class Figure(NamedTuple):
    """A measured figure, and the change for the worse that is allowed: below 0 if it is a fall."""

    name: str
    value: float
    allowed: float

    def holds(self, accepted: float) -> bool:
        limit = accepted + self.allowed
        return self.value >= limit if self.allowed < 0 else self.value <= limit


def _mean_over_seeds(work: Callable[..., Any], case: tuple[Any, ...], seeds: int) -> Any:
    return np.mean(in_parallel(work, [(*case, seed) for seed in range(seeds)]), axis=0)


def _simulation() -> Iterator[Figure]:
    for shape in ("mono", "bi"):
        for snr in (0.08, 0.2, 0.5):
            _, reduction, _, coverage, _ = _mean_over_seeds(
                accuracy.simulated, (shape, "gaussian", snr), 6
            )
            yield Figure(f"{shape}, SNR {snr}: jitter reduction", reduction, -0.02)
            yield Figure(f"{shape}, SNR {snr}: coverage", coverage, -0.05)
    early, late = _mean_over_seeds(trust.two_components, (1.0,), 2)[:2]
    yield Figure("two components: jitter reduction of the early one", early, -0.02)
    yield Figure("two components: jitter reduction of the late one", late, -0.02)


def _moved_markers() -> Iterator[Figure]:
    for name in (*sessions.ODDBALLS, *spellers.SPELLERS):
        reduction, _ = _mean_over_seeds(recordings.with_moved_markers, (name, 0.0), 10)
        yield Figure(f"{name}: jitter reduction", reduction, -0.02)
    following = recordings.follows_reaction_times()
    yield Figure("eeglab-tutorial: Spearman with reaction time", following, -0.02)


def _known_response() -> Iterator[Figure]:
    names = few_trials.NOISE + few_trials.OTHER_NOISE
    cases = [(name, 25, seed) for name in names for seed in range(3)]
    coverage, error, _, _ = np.transpose(in_parallel(few_trials.known, cases))
    yield Figure("a known P3 of 25 uV: coverage", coverage.mean(), -0.03)
    yield Figure("a known P3 of 25 uV: mean error, ms", error.mean(), 3)
    cases = [(name, seed) for name in names for seed in range(6)]
    found = np.mean(in_parallel(few_trials.found_in_eight, cases), axis=0)[0]
    yield Figure("a response in eight trials: `present`", found, -0.05)


def _named_wave() -> Iterator[Figure]:
    cases = [(person,) for person in named_wave.PEOPLE]
    differences = np.array(in_parallel(named_wave.contrast_of, cases))[:, 1, 0]
    yield Figure("a real P3 delayed by 40 ms: mean difference", np.nanmean(differences), -3)
    for title, work, names, case in (
        (
            "beside early peaks",
            named_wave.beside_early_peaks,
            named_wave.BACKGROUNDS,
            named_wave.Early(),
        ),
        ("among flashes", named_wave.among_flashes, named_wave.FLASHING, True),
    ):
        found = np.array(in_parallel(work, [(name, case, s) for name in names for s in (0, 2, 3)]))
        yield Figure(f"a P3 {title}: jitter reduction", found[:, 0].mean(), -0.02)
        yield Figure(f"a P3 {title}: `jitter` holds the truth", found[:, 2].mean(), -0.15)


def _verdicts() -> Iterator[Figure]:
    aligned, present = _mean_over_seeds(trust.ever, (trust.REAL, 150, "bayes"), 40)
    yield Figure("random markers: ever `aligned`", aligned, 0.03)
    yield Figure("random markers: ever `present`", present, 0.03)
    aligned, _ = _mean_over_seeds(trust.ever, ("no jitter", 100, "bayes"), 30)
    yield Figure("no jitter: ever `aligned`", aligned, 0.04)
    aligned, _ = _mean_over_seeds(trust.ever, ("SNR 0.5", 80, "bayes"), 20)
    yield Figure("SNR 0.5: ever `aligned`", aligned, -0.06)


def _contrasts() -> Iterator[Figure]:
    cases = [(name, seed) for name in sessions.CLEAR for seed in range(9)]
    truth, _, _, covered, p_value = np.transpose(in_parallel(comparisons.split, cases))
    yield Figure("contrasts: coverage", np.nanmean(covered), -0.06)
    found = np.mean(p_value[truth != 0] < 0.05)
    yield Figure("contrasts: a true difference is found", found, -0.05)
    present, compared = _mean_over_seeds(comparisons.against_noise, (), 40)[:2]
    yield Figure("noise in a contrast: ever `present`", present, 0.03)
    yield Figure("noise in a contrast: ever compared", compared, 0.03)


def _classifier() -> Iterator[Figure]:
    results = in_parallel(classifier.scored, [(name, "half", 0) for name in spellers.SESSIONS])
    areas = [result.auc("`score`") for result in results]
    yield Figure("spellers: mean AUC", np.mean(areas), -0.005)
    yield Figure("spellers: worst AUC", np.min(areas), -0.02)
    batch = np.mean([result.auc("`LatencyClassifier`") for result in results])
    yield Figure("spellers: mean AUC of `LatencyClassifier`", batch, -0.005)


def _pools() -> Iterator[Figure]:
    cold, alone, both = pools.early_starts().T
    yield Figure("a pool alone: mean AUC", alone.mean(), -0.005)
    yield Figure("a pool and 10 targets: mean AUC", both.mean(), -0.005)
    loss = np.max(np.maximum(cold, alone) - both)
    yield Figure("a pool and 10 targets: worst loss to either alone", loss, 0.005)
    _, _, first, later = pools.recovered_from_pools(range(6)).mean(axis=0)
    yield Figure("a pool: jitter reduction in the first 40 trials", first, -0.02)
    yield Figure("a pool: jitter reduction later", later, -0.02)


def _ecog() -> Iterator[Figure]:
    following = np.mean([row[2] for row in fingers.correlations(by_finger=False)])
    yield Figure("fingers: onsets' Spearman with the movement", following, -0.02)
    halves = in_parallel(fingers.halves, [(False,), (True,)])
    yield Figure("fingers: movements detected", np.mean([half.hits for half in halves]), -0.03)
    yield Figure("fingers: decided in time", np.mean([half.in_time for half in halves]), -0.03)
    yield Figure("fingers: delay, s", np.mean([half.delay for half in halves]) / 1000, 0.03)


_PARTS = {
    "simulation": _simulation,
    "moved-markers": _moved_markers,
    "known": _known_response,
    "named-wave": _named_wave,
    "verdicts": _verdicts,
    "contrasts": _contrasts,
    "classifier": _classifier,
    "pools": _pools,
    "ecog": _ecog,
}


def check(figures: Iterator[Figure], accepted: dict[str, float]) -> tuple[dict[str, float], bool]:
    """Print each figure as it comes. Return them all, and whether they hold."""
    print("| figure | now | accepted | at worst | |\n| --- | --- | --- | --- | --- |")
    found = {}
    all_hold = True
    for figure in figures:
        found[figure.name] = round(float(figure.value), 4)
        then = accepted.get(figure.name, np.nan)
        holds = figure.holds(then)
        all_hold &= holds
        numbers = " | ".join(f"{n:.3f}" for n in (figure.value, then, then + figure.allowed))
        print(f"| {figure.name} | {numbers} | {'holds' if holds else 'FAILS'} |", flush=True)
    return found, all_hold


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(_PARTS)}; all by default")
    parser.add_argument("--accept", action="store_true", help="accept the figures of this run")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(_PARTS):
        parser.error(f"there is no part {sorted(unknown)}")
    if not (harness.have_data() and harness.have_data(*_FOLDERS)):
        sys.exit(1)

    accepted = json.loads(ACCEPTED.read_bytes())
    figures = (figure for part in options.parts or _PARTS for figure in _PARTS[part]())
    found, all_hold = check(figures, accepted)
    if options.accept:
        ACCEPTED.write_text(json.dumps(accepted | found, indent=2) + "\n", encoding="utf-8")
    elif not all_hold:
        sys.exit(1)


if __name__ == "__main__":
    main()
