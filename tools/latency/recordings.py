"""Latencies in real EEG whose markers are moved by known amounts, as published online."""

from dataclasses import replace

import numpy as np
from scipy import stats

from stream_realign._arrays import Array
from stream_realign._recording import Recording
from stream_realign._simulation import evoked
from stream_realign.messages import Early, Quality, Template
from tools import harness
from tools.harness import in_parallel, last, published, run, table
from tools.latency import peers, sessions
from tools.latency.sessions import MAX_SHIFT, ODDBALLS, moved, recovered
from tools.spellers import SPELLERS


def _all_estimates(recording: Recording, name: str) -> list[list[Array]]:
    """Return the latencies of bayes, and of woody, dvca and affinewarp at each setting."""
    config, (low, high) = sessions.config(name), sessions.window(name)
    filtered = replace(recording, samples=peers.band_passed(recording, 0.5, 8))
    found = [[published(run(recording, config), "response", "shift")]]
    for method in ("woody", "dvca"):
        found.append([published(run(filtered, config, method=method), "response", "shift")])
    epochs = harness.epochs_of(filtered, low - MAX_SHIFT, high + MAX_SHIFT)
    fits = [peers.affinewarp_shifts(epochs, recording.rate, MAX_SHIFT, p) for p in peers.PENALTIES]
    return [*found, fits]


def _beside_peers(name: str, seed: int) -> list[float]:
    recording, truth = moved(name, seed)
    return [max(recovered(fit, truth) for fit in fits) for fits in _all_estimates(recording, name)]


def _spearman_with_reaction_times(latencies: Array) -> float:
    times = harness.marker_times(sessions.load("eeglab-tutorial"))
    reaction = np.full(len(times), np.nan)
    for press, _ in harness.real(ODDBALLS["eeglab-tutorial"][0], "rt").markers:
        trial = np.searchsorted(times, press) - 1
        reaction[trial] = press - times[trial]
    return float(stats.spearmanr(latencies[20:], reaction[20:], nan_policy="omit")[0])


def follows_reaction_times() -> float:
    messages = run(sessions.load("eeglab-tutorial"), sessions.config("eeglab-tutorial"))
    return _spearman_with_reaction_times(published(messages, "response", "shift"))


def _reaction_times() -> list[float]:
    return [
        max(_spearman_with_reaction_times(fit) for fit in fits if fit[20:].std())
        for fits in _all_estimates(sessions.load("eeglab-tutorial"), "eeglab-tutorial")
    ]


def _oddballs(seeds: range) -> None:
    rows = []
    for name in ODDBALLS:
        scores = np.array(in_parallel(_beside_peers, [(name, seed) for seed in seeds]))
        means, error = scores.mean(axis=0), stats.sem(scores[:, 0])
        rows.append([name, f"{means[0]:.3f} ± {error:.3f}", scores[:, 0].min(), *means[1:]])
    ours, *others = _reaction_times()
    rows.append(["eeglab-tutorial, Spearman with reaction time", ours, "", *others])
    header = ["recording", "bayes", "its worst seed", "woody", "dvca", "affinewarp"]
    table(f"Jitter reduction, {len(seeds)} seeds", header, rows, 3)


def with_moved_markers(name: str, longer: float, seed: int) -> tuple[float, bool]:
    recording, truth = moved(name, seed)
    messages = run(recording, sessions.config(name, longer))
    aligned = last(messages, Quality).verdict == "aligned"
    return recovered(published(messages, "response", "shift"), truth), aligned


def _spellers(seeds: range, changes: tuple[float, ...] = (0.0,)) -> None:
    rows = []
    for longer in changes:
        cases = [(name, longer, seed) for name in SPELLERS for seed in seeds]
        scores, aligned = np.reshape(
            in_parallel(with_moved_markers, cases), (len(SPELLERS), -1, 2)
        ).T
        end = f"window to {0.65 + longer:.2f} s"
        rows.append([f"{end}: mean", *scores.mean(axis=0), scores.mean()])
        rows.append([f"{end}: worst seed", *scores.min(axis=0), scores.min()])
        rows.append([f"{end}: share `aligned`", *aligned.mean(axis=0), aligned.mean()])
    table(f"Jitter reduction in spellers, {len(seeds)} seeds", ["", *SPELLERS, "all"], rows, 3)


def _with_blinks(name: str, share: float, seed: int) -> list[float]:
    """Return the loss of jitter reduction away from blinks, and the two templates' correlation."""
    recording, truth = moved(name, seed)
    rng, times = np.random.default_rng(seed), harness.marker_times(recording)
    # Each blink lies in as many epochs as overlap.
    overlapping = np.mean(np.abs(times - times[:, None]) < 0.7) * len(times)
    count = round(share * len(times) / overlapping)
    blinks = rng.choice(times, count, replace=False) + rng.uniform(0, 0.7, count)
    course = sum(
        rng.uniform(150, 300)
        * np.exp(-0.5 * ((recording.stamps - at) / rng.uniform(0.04, 0.1)) ** 2)
        for at in blinks
    )
    pattern = np.geomspace(1, 0.1, len(recording.channels))  # these files list the front first
    dirty = replace(recording, samples=recording.samples + np.outer(course, pattern).astype("f"))
    untouched = np.where((np.abs(times[:, None] + 0.35 - blinks) > 0.7).all(axis=1), truth, np.nan)
    both = [run(each, sessions.config(name)) for each in (recording, dirty)]
    before, after = (recovered(published(m, "response", "shift"), untouched) for m in both)
    return [before - after, _likeness(*(last(m, Template).arrays["realigned"][0] for m in both))]


def _likeness(one: Array, other: Array) -> float:
    """Return two templates' correlation at their best lag, since each has its own anchor."""
    width = one.shape[1]
    pairs = [(one[:, k:], other[:, : width - k]) for k in range(4)]
    pairs += [(one[:, : width - k], other[:, k:]) for k in range(4)]
    return max(np.corrcoef(a.ravel(), b.ravel())[0, 1] for a, b in pairs)


def _blinks(seeds: range) -> None:
    rows = []
    for name in sessions.CLEAR:
        for share in (0.1, 0.2):
            loss, alike = np.transpose(in_parallel(_with_blinks, [(name, share, s) for s in seeds]))
            rows.append([name, f"{share:.0%}", loss.mean(), loss.max(), alike.mean(), alike.min()])
    header = ["recording", "trials with a blink", "loss", "worst", "correlation", "worst"]
    table(f"Blinks of 150-300 uV, {len(seeds)} seeds", header, rows, 3)


def _early_answers(name: str, seed: int) -> list[float]:
    """Return the time gained, jitter reduction of `trial` and `early`, and early coverage."""
    if name.startswith("SNR"):
        session = evoked.standard(("mono", "bi")[seed % 2], float(name.split()[1]), seed=seed)
        recording, config, truth = session.recording, session.config, session.latencies["response"]
    else:
        (recording, truth), config = moved(name, seed), sessions.config(name)
    messages = run(recording, config, early=True)
    latency, shift, low, high, elapsed = np.full((5, len(truth)), np.nan)
    for early in (m for m in messages if isinstance(m, Early)):
        estimate, row = early.components["response"], early.trial - 1
        latency[row], elapsed[row] = estimate.latency, early.elapsed
        shift[row] = estimate.shift
        low[row], high[row] = estimate.interval
    scored = np.isfinite(latency) & (np.arange(len(truth)) >= len(truth) // 3)
    anchored = truth + np.mean((latency - truth)[scored])
    return [
        harness.wait(recording, config) - np.median(elapsed[scored]),
        recovered(published(messages, "response", "shift"), truth),
        recovered(shift, truth),
        np.mean(((low <= anchored) & (anchored <= high))[scored]),
    ]


def _early(seeds: range) -> None:
    rows = []
    for name in (*sessions.CLEAR, "bci2000", "SNR 0.2", "SNR 0.5", "SNR 2"):
        found = np.array(in_parallel(_early_answers, [(name, seed) for seed in seeds]))
        sooner, whole, early, covered = found.mean(axis=0)
        worst = (found[:, 1] - found[:, 2]).max()
        rows.append([name, sooner, whole, early, worst, covered if "SNR" in name else ""])
    header = ["", "seconds before `trial`", "`trial`", "`early`", "greatest loss", "coverage"]
    table(f"Early estimates, {len(seeds)} seeds", header, rows, 3)


def main() -> None:
    parts = {
        "oddballs": (_oddballs, 20),
        "spellers": (_spellers, 10),
        "windows": (lambda seeds: _spellers(seeds, (-0.05, 0.05)), 10),
        "blinks": (_blinks, 10),
        "early": (_early, 10),
    }
    if harness.have_data():
        harness.run_parts(__doc__, parts)


if __name__ == "__main__":
    main()
