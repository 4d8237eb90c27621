"""Whether the default estimator can be trusted: verdicts, absences, two components, faults."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import stats

from stream_realign import realign
from stream_realign._base.state import State
from stream_realign._core.playback import play
from stream_realign._recording import Recording
from stream_realign._simulation import evoked
from stream_realign._simulation.session import Session, jitter_reduction
from stream_realign.estimators._registry import available
from stream_realign.messages import Quality
from tools import harness
from tools.acquisition.faults import FAULTS
from tools.harness import in_parallel, published, run, table
from tools.latency import sessions

# Truccolo's twelve levels, as the SD of the late component over that of the noise.
RATIOS = np.exp(
    np.array([-34.66, -27.73, -20.79, -13.86, -9.81, -6.93, -2.88, 0, 6.93, 13.86, 20.79, 27.73])
    / 20
)
REAL = "real EEG, random markers"
_RECORDINGS = ("eeglab-tutorial", "muse-p300", "gtec-S2", "bnci-s7", "gtec-S4")


def _session(kind: str, trials: int, seed: int) -> tuple[Recording, dict[str, Any]]:
    if kind == REAL:
        name = _RECORDINGS[seed % len(_RECORDINGS)]
        stamps = sessions.load(name).stamps
        times = np.sort(np.random.default_rng(seed).choice(stamps, trials, replace=False))
        return harness.with_markers(sessions.load(name), times), sessions.config(name)
    shape = ("mono", "bi")[seed % 2]
    session = {
        "white noise": lambda: evoked.standard(shape, 0, trials, seed, rate=125, spacing=2),
        "no jitter": lambda: evoked.standard(shape, 0.5, trials, seed, jitter="none", spacing=2),
        "SNR 0.5": lambda: evoked.standard(
            shape, 0.5, trials, seed, spacing=(3, 1.2)[seed // 2 % 2]
        ),
    }[kind]()
    return session.recording, session.config


def ever(kind: str, trials: int, method: str, seed: int) -> list[bool]:
    """Return whether a session is ever `aligned`, and whether a response is ever `present`."""
    recording, config = _session(kind, trials, seed)
    if method == "realign":
        epochs = harness.epochs_of(recording, -0.5, 1.0)
        looks = [realign(epochs, sfreq=recording.rate, tmin=-0.5, **config["align"])]
    else:
        looks = [m for m in run(recording, config, method=method) if isinstance(m, Quality)]
    return [any(m.verdict == "aligned" for m in looks), any(m.response == "present" for m in looks)]


def _verdicts(methods: list[str], trials: int, seeds: range) -> None:
    kinds = dict.fromkeys(["white noise", "no jitter"], trials)
    if harness.have_data():
        kinds[REAL] = trials
    rows = []
    for kind, count in (kinds | {"SNR 0.5": 80}).items():
        cases = [(kind, count, methods[seed % len(methods)], seed) for seed in seeds]
        rows.append([kind, count, *np.sum(in_parallel(ever, cases), axis=0)])
    header = ["signal", "trials", "ever `aligned`", "a response ever `present`"]
    table(f"Of {len(seeds)} sessions with {', '.join(methods)}", header, rows)


def _day(snr: float, seed: int, later: float = 0.0) -> Session:
    session = evoked.standard(("mono", "bi")[seed % 2], snr, 60, seed, rate=125, spacing=2)
    times = harness.marker_times(session.recording) - later
    return replace(session, recording=harness.with_markers(session.recording, times))


@cache
def _calibration(shape: int) -> State:
    session = _day(2.0, 1000 + shape)
    engine = harness.engine_for(session.recording, session.config)
    list(play(engine, session.recording))
    return engine.state()


def _next_day(start: str, seed: int) -> list[float]:
    """Return whether noise is ever `aligned` or `present`, and the error in a later `peak`."""
    found = []
    for session in (_day(0, seed), _day(2.0, seed, later=0.06)):
        engine = harness.engine_for(session.recording, session.config)
        if start != "none":
            engine.restore(_calibration(seed % 2), same_session=False)
            engine.analyses.set_frozen(start == "frozen")
        messages = [m for _, messages in play(engine, session.recording) for m in messages]
        found.append([m for m in messages if isinstance(m, Quality)])
    error = found[1][-1].peak["response"] - session.latencies["response"].mean() - 0.06
    aligned = any(m.verdict == "aligned" for m in found[0])
    return [aligned, any(m.response == "present" for m in found[0]), 1000 * abs(error)]


def _carried(seeds: range) -> None:
    rows = []
    for start in ("none", "loaded", "frozen"):
        found = np.array(in_parallel(_next_day, [(start, seed) for seed in seeds]))
        errors = found[:, 2]
        rows.append([start, *found[:, :2].sum(axis=0).astype(int), errors.mean(), errors.max()])
        rows[-1].append(np.count_nonzero(errors > 10))
    header = ["model", "noise ever `aligned`", "ever `present`", "error of `peak`, ms", "at worst"]
    header.append("over 10 ms")
    table(f"Of {len(seeds)} sessions that follow a calibration", header, rows, 1)


def _auc(shape: str, seed: int) -> float:
    session = evoked.standard(shape, 0.79, seed=seed, absent=0.2)
    p_response = published(run(session.recording, session.config), "response", "p_response")
    present = (session.amplitudes["response"] > 0)[np.isfinite(p_response)]
    p_response = p_response[np.isfinite(p_response)]
    wins = stats.mannwhitneyu(p_response[present], p_response[~present]).statistic
    return float(wins / present.sum() / (~present).sum())


def _absences(seeds: range) -> None:
    rows = [[s, np.mean(in_parallel(_auc, [(s, seed) for seed in seeds]))] for s in ("mono", "bi")]
    table("AUC of p_response, 20 % of responses absent, SNR 0.79", ["shape", "AUC"], rows, 3)


def two_components(ratio: float, seed: int) -> list[float]:
    session, scores = evoked.two_components(ratio, seed=seed), []
    for method in ("bayes", "dvca"):
        messages = run(session.recording, session.config, method=method)
        for field, truth in (("latency", session.latencies), ("amplitude", session.amplitudes)):
            found = {name: published(messages, name, field)[50:] for name in truth}
            scores += [jitter_reduction(found[name], truth[name][50:]) for name in truth]
    return scores


def _components(seeds: range) -> None:
    cases = [(ratio, seed) for ratio in RATIOS for seed in seeds]
    means = np.reshape(in_parallel(two_components, cases), (len(RATIOS), -1, 2, 4)).mean(axis=1)
    rows = [
        [float(ratio), *(f"{b:.3f} / {d:.3f}" for b, d in pair.T)]
        for ratio, pair in zip(RATIOS, means, strict=True)
    ]
    header = ["SD ratio", "early latency", "late latency", "early amplitude", "late amplitude"]
    table("Two components: 1 - SD(error) / SD(truth), bayes / dvca", header, rows)


def _faulty(fault: str, shape: str, seed: int) -> list[float]:
    """Return the cost on the trials kept, the rejections, and those of them that were untouched."""
    clean = evoked.standard(shape, 0.79, seed=seed)
    session, touched = FAULTS[fault](clean, np.random.default_rng(seed))
    messages = run(session.recording, session.config)
    found = [
        published(m, "response", "shift") for m in (run(clean.recording, clean.config), messages)
    ]
    kept = np.isfinite(found[1]) & (np.arange(len(found[1])) >= 50)
    before, after = (jitter_reduction(f[kept], clean.latencies["response"][kept]) for f in found)
    rejected = {t.trial for t in harness.trials_of(messages) if t.status == "rejected"}
    return [before - after, len(rejected), len(rejected - touched)]


def _faults(seeds: range) -> None:
    rows = []
    for fault in FAULTS:
        results = np.array(in_parallel(_faulty, [(fault, ("mono", "bi")[s % 2], s) for s in seeds]))
        rows.append([fault, results[:, 0].max(), *results[:, 1:].sum(axis=0).astype(int)])
    header = ["fault", "worst cost", "rejected", "of those, untouched"]
    table(f"Faults at SNR 0.79, {len(seeds)} sessions of 200 trials", header, rows, 3)


def main() -> None:
    others = [method for method in available() if method != "bayes"]
    parts = {
        "verdicts": (partial(_verdicts, ["bayes"], 300), 200),
        "realign": (partial(_verdicts, ["realign"], 80), 100),
        "methods": (partial(_verdicts, others, 80), 24),
        "carried": (_carried, 200),
        "absences": (_absences, 6),
        "components": (_components, 6),
        "faults": (_faults, 4),
    }
    harness.run_parts(__doc__, parts)


if __name__ == "__main__":
    main()
