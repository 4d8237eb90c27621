"""Broadband onsets: their timing on real background, and the channels that are found."""

import numpy as np
from scipy import io, stats

from stream_realign._arrays import Array
from stream_realign._recording import Recording
from stream_realign._simulation import ecog
from stream_realign._simulation.session import make_recording
from stream_realign.messages import Network, Onset
from tools import DATA, harness, peers
from tools.harness import in_parallel, outcome, run, table, trials_of

_TARGETS = {1.5: 0.55, 2.0: 0.75, 3.0: 0.88, 4.0: 0.92}


def _config(length: float) -> dict:
    onsets = {"band": [70, 170], "baseline": [-length, 0], "task": [0, length]}
    return {"conditions": {"stimulus": ["stimulus"]}, "onsets": onsets}


def _background() -> Array:
    return np.load(DATA / "ecog-background" / "ecog_1000hz.npy").astype(float).ravel()


def _found(recording: Recording, length: float) -> tuple[Array, Array, list]:
    messages = run(recording, _config(length))
    pairs = [
        (t.onsets.get("ch1", np.nan), t.crossings.get("ch1", np.nan)) for t in trials_of(messages)
    ]
    return *np.transpose(pairs), messages


def _timing(gain: float, seed: int) -> list[float]:
    rng, series = np.random.default_rng(seed), _background()
    events = np.arange(2 + rng.uniform(0, 3), len(series) / 1000 - 2, 3.1)
    truth = rng.normal(0.4, 0.1, len(events))
    ecog.add_bursts(rng, series, 1000, events + truth, gain)
    recording = make_recording(series[:, None], 1000, events, "background")
    refined, crossings, _ = _found(recording, 1.5)
    errors = (np.array([refined, crossings, peers.coon_offline(recording, 1.5)[0]]) - truth)[:, 40:]
    return [*np.mean(np.abs(errors) <= 0.025, axis=1), *1000 * np.nanmedian(errors, axis=1)]


def _bursts(seed: int) -> None:
    cases = [(gain, seed + s) for gain in _TARGETS for s in range(6)]
    means = np.reshape(in_parallel(_timing, cases), (len(_TARGETS), 6, -1)).mean(axis=1).T
    kinds = ["refined, online", "crossing, online", "Coon, offline"]
    names = kinds + [f"{kind}: median error, ms" for kind in kinds]
    rows = [[name, *row] for name, row in zip(names, means, strict=True)]
    rows += [
        ["target", *_TARGETS.values()],
        ["", *map(outcome, means[0] >= list(_TARGETS.values()))],
    ]
    table("C. Share of trials 41 on with an onset within 25 ms", ["gain", *_TARGETS], rows)


def _monkey(_: int) -> None:
    epochs = io.loadmat(DATA / "lfp-monkey-v1" / "elec81.mat")["data"].astype(float)
    events = 1.1475 + np.arange(len(epochs)) * epochs.shape[1] / 2000
    recording = make_recording(epochs.reshape(-1, 1), 2000, events, "monkey")
    refined, crossings, messages = _found(recording, 0.3)
    offline, offline_baselines = peers.coon_offline(recording, 0.3)
    live = np.array([m.time for m in messages if isinstance(m, Onset)])
    baselines = float(
        np.mean([np.any((time - 0.3 <= live) & (live < time)) for time, _ in recording.markers])
    )
    share, (ours, theirs) = (
        float(np.isfinite(refined).mean()),
        1000 * np.nanmedian([crossings, offline], axis=1),
    )
    rows = [
        [
            "trials with an onset",
            share,
            float(np.isfinite(offline).mean()),
            ">= 0.85",
            outcome(share >= 0.85),
        ],
        ["trials with a crossing", float(np.isfinite(crossings).mean()), "", "", ""],
        [
            "baselines with a live onset",
            baselines,
            offline_baselines,
            "<= 0.10",
            outcome(baselines <= 0.1),
        ],
        ["median crossing, ms", ours, theirs, "within 5", outcome(abs(ours - theirs) <= 5)],
        ["median refined onset, ms", 1000 * np.nanmedian(refined), "", "", ""],
    ]
    table("lfp-monkey-v1", ["", "online", "offline", "target", ""], rows)


def _grid(seed: int) -> list:
    session = ecog.ecog(96, 20, 60, seed)
    found = list(harness.last(run(session.recording, session.config), Network).channels)
    truth = list(session.latencies)
    right = [truth.index(name) for name in found if name in truth]
    met = len(right) >= 19 and right == sorted(right) and len(found) - len(right) <= 1
    return [
        seed,
        len(right),
        len(found) - len(right),
        float(stats.kendalltau(right, sorted(right))[0]),
        outcome(met),
    ]


def _finds_none(kind: str, seed: int) -> bool:
    if kind == "catch trials, 96 channels":
        recording = ecog.ecog(96, 0, 60, seed).recording
    else:
        series = _background()
        events = np.sort(np.random.default_rng(seed).uniform(2, len(series) / 1000 - 2, 100))
        recording = make_recording(series[:, None], 1000, events, "background")
    return not harness.last(run(recording, _config(1.5)), Network).channels


def _network(seed: int) -> None:
    rows = in_parallel(_grid, [(seed + s,) for s in range(4)])
    table(
        "96 channels, 20 responding, at trial 60",
        ["seed", "found", "false", "order (Kendall)", ""],
        rows,
    )
    kinds = {"catch trials, 96 channels": 40} | (
        {"ecog-background, random markers": 100} if DATA.is_dir() else {}
    )
    rows = []
    for kind, count in kinds.items():
        share = float(np.mean(in_parallel(_finds_none, [(kind, seed + s) for s in range(count)])))
        rows.append([kind, count, share, ">= 0.95", outcome(share >= 0.95)])
    table(
        "Share of sessions that end with no channel found",
        ["", "sessions", "share", "target", ""],
        rows,
    )


def main() -> None:
    parts = {"bursts": _bursts, "monkey": _monkey, "network": _network}
    options = harness.arguments(__doc__, list(parts))
    for part in options.parts:
        if part == "network" or harness.have_data():
            parts[part](options.seed)


if __name__ == "__main__":
    main()
