"""Whether the default estimator can be trusted: verdicts, absences, two components, faults."""

import numpy as np
from scipy import stats

from stream_realign import realign
from stream_realign._simulation import evoked
from stream_realign._simulation.faults import FAULTS
from stream_realign._simulation.scoring import jitter_reduction
from stream_realign.estimators._registry import available
from stream_realign.messages import Quality
from tools import harness
from tools.accuracy import RECORDINGS
from tools.harness import in_parallel, outcome, published, run, table

# Truccolo's twelve levels, as the SD of the late component over that of the noise.
RATIOS = np.exp(
    np.array([-34.66, -27.73, -20.79, -13.86, -9.81, -6.93, -2.88, 0, 6.93, 13.86, 20.79, 27.73])
    / 20
)


def _aligned(kind: str, method: str, seed: int) -> bool:
    if kind in RECORDINGS:
        recording = harness.real(*RECORDINGS[kind][:2])
        times = np.random.default_rng(seed).choice(
            recording.stamps[:: round(recording.rate / 8)], 80, False
        )
        recording = harness.with_markers(recording, np.sort(times))
        config = harness.align_config(*RECORDINGS[kind][2], 0.2)
    else:
        session = {
            "white": lambda: evoked.standard(snr=0, trials=80, seed=seed),
            "1/f with alpha": lambda: evoked.eeg(16, 80, seed, snr=0),
            "1/f with alpha, no pauses": lambda: evoked.eeg(16, 80, seed, snr=0, spacing=1.0),
            "no jitter, SNR 0.5": lambda: evoked.standard("mono", 0.5, 80, seed, jitter="none"),
            "SNR 0.5": lambda: evoked.standard(("mono", "bi")[seed % 2], 0.5, 80, seed),
            "SNR 0.5, no pauses": lambda: evoked.standard("mono", 0.5, 80, seed, spacing=1.2),
        }[kind]()
        recording, config = session.recording, session.config
    if method == "realign":
        epochs = harness.epochs_of(recording, -0.5, 1.0)
        found = realign(epochs, sfreq=recording.rate, tmin=-0.5, **config["align"])
    else:
        found = harness.last(run(recording, config, method=method), Quality)
    return found.verdict == "aligned"


def _verdicts(seed: int) -> None:
    kinds = {"white": 100, "1/f with alpha": 100, "1/f with alpha, no pauses": 100}
    kinds |= {"no jitter, SNR 0.5": 100, "SNR 0.5": 40, "SNR 0.5, no pauses": 40}
    kinds |= {"eeglab-tutorial": 100, "muse-p300": 100} if harness.have_data() else {}
    others, rows = [method for method in available() if method != "bayes"], []
    for kind, count in kinds.items():
        groups = [["bayes"] * count, ["realign"] * count, others * 16]
        cases = [[(kind, method, seed + s) for s, method in enumerate(group)] for group in groups]
        results = [in_parallel(_aligned, group) for group in cases]
        shares, wanted = [np.mean(found) for found in results], kind.startswith("SNR")
        met = outcome(min(shares) >= 0.95 if wanted else max(shares) <= 0.05)
        counts = [f"{sum(found)} of {len(found)}" for found in results]
        name = kind + ", random markers" * (kind in RECORDINGS)
        rows.append([name, *counts, ">= 95 %" if wanted else "<= 5 %", met])
    header = ["signal", "bayes", "bayes in `realign`", "the other six methods", "target", ""]
    table("Sessions of 80 trials that end `aligned`", header, rows)


def _auc(shape: str, seed: int) -> float:
    session = evoked.standard(shape, 0.79, seed=seed, absent=0.2)
    p_response = published(
        run(session.recording, session.config, tests=False), "response", "p_response"
    )
    present = (session.amplitudes["response"] > 0)[np.isfinite(p_response)]
    p_response = p_response[np.isfinite(p_response)]
    wins = stats.mannwhitneyu(p_response[present], p_response[~present]).statistic
    return float(wins / present.sum() / (~present).sum())


def _absences(seed: int) -> None:
    means = {
        s: float(np.mean(in_parallel(_auc, [(s, seed + k) for k in range(6)])))
        for s in ("mono", "bi")
    }
    rows = [[shape, auc, 0.95, outcome(auc >= 0.95)] for shape, auc in means.items()]
    table(
        "AUC of p_response, 20 % of responses absent, SNR 0.79",
        ["shape", "AUC", "target", ""],
        rows,
        3,
    )


def _two_components(ratio: float, seed: int) -> list[float]:
    session, scores = evoked.two_components(ratio, seed=seed), []
    for method in ("bayes", "dvca"):
        messages = run(session.recording, session.config, tests=False, method=method)
        for field, truth in (("latency", session.latencies), ("amplitude", session.amplitudes)):
            found = {name: published(messages, name, field)[50:] for name in truth}
            scores += [jitter_reduction(found[name], truth[name][50:]) for name in truth]
    return scores


def _components(seed: int) -> None:
    cases = [(ratio, seed + s) for ratio in RATIOS for s in range(6)]
    means = np.reshape(in_parallel(_two_components, cases), (len(RATIOS), 6, 2, 4)).mean(axis=1)
    rows = [
        [
            float(ratio),
            *(f"{b:.3f} / {d:.3f}" for b, d in pair.T),
            outcome((pair[0] >= pair[1]).all()),
        ]
        for ratio, pair in zip(RATIOS, means, strict=True)
    ]
    header = ["SD ratio", "early latency", "late latency", "early amplitude", "late amplitude", ""]
    table("Two components: 1 - SD(error) / SD(truth), bayes / dvca", header, rows)


def _faulty(fault: str, shape: str, seed: int) -> list[float]:
    """Return the cost on the trials kept, the rejections, and those of them that were untouched."""
    clean = evoked.standard(shape, 0.79, seed=seed)
    session, touched = FAULTS[fault](clean, np.random.default_rng(seed))
    messages = run(session.recording, session.config, tests=False)
    found = [
        published(m, "response")
        for m in (run(clean.recording, clean.config, tests=False), messages)
    ]
    kept = np.isfinite(found[1]) & (np.arange(len(found[1])) >= 50)
    before, after = (jitter_reduction(f[kept], clean.latencies["response"][kept]) for f in found)
    rejected = {t.trial for t in harness.trials_of(messages) if t.status == "rejected"}
    return [before - after, len(rejected), len(rejected - touched)]


def _faults(seed: int) -> None:
    rows = []
    for fault in FAULTS:
        results = np.array(
            in_parallel(_faulty, [(fault, ("mono", "bi")[s % 2], seed + s) for s in range(4)])
        )
        cost, (rejected, wrongly) = results[:, 0].max(), results[:, 1:].sum(axis=0).astype(int)
        rows.append([fault, cost, rejected, wrongly, outcome(cost <= 0.04 and not wrongly)])
    header = ["fault", "worst cost (target 0.04)", "rejected", "of those, untouched", ""]
    table("Faults at SNR 0.79, 4 sessions of 200 trials", header, rows, 3)


def main() -> None:
    parts = {
        "verdicts": _verdicts,
        "absences": _absences,
        "components": _components,
        "faults": _faults,
    }
    options = harness.arguments(__doc__, list(parts))
    for part in options.parts:
        parts[part](options.seed)


if __name__ == "__main__":
    main()
