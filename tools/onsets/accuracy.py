"""Broadband onsets: their timing, the channels that are found, and what is said of them."""

import numpy as np

from stream_realign._simulation import ecog
from stream_realign._simulation.session import make_recording
from stream_realign.messages import Network
from tools import DATA, harness
from tools.harness import in_parallel, run, table, trials_of
from tools.onsets import recordings as onset_recordings
from tools.onsets import shapes
from tools.onsets import timing as onset_timing
from tools.onsets.timing import background, config


def _grid(seed: int) -> list:
    session = ecog.ecog(96, 20, 60, seed)
    found = harness.last(run(session.recording, session.config), Network).channels
    truth = list(session.latencies)
    right = [truth.index(name) for name in found if name in truth]
    return [seed, len(right), len(found) - len(right), right == sorted(right)]


def _finds_none(kind: str, seed: int) -> bool:
    if kind == "catch trials, 96 channels":
        recording = ecog.ecog(96, 0, 60, seed).recording
    else:
        series = background()
        events = np.sort(np.random.default_rng(seed).uniform(2, len(series) / 1000 - 2, 100))
        recording = make_recording(series[:, None], 1000, events, "background")
    network = harness.last(run(recording, config(1.5)), Network)
    return not network.channels and network.reference == ("average" if "96" in kind else "none")


def _network(seed: int) -> None:
    rows = in_parallel(_grid, [(seed + s,) for s in range(4)])
    table("96 channels, 20 responding, at trial 60", ["seed", "found", "false", "in order"], rows)
    kinds = {"catch trials, 96 channels": 40} | (
        {"ecog-background, random markers": 100} if DATA.is_dir() else {}
    )
    rows = []
    for kind, count in kinds.items():
        share = float(np.mean(in_parallel(_finds_none, [(kind, seed + s) for s in range(count)])))
        rows.append([kind, count, share])
    table("Share of sessions that end with no channel found", ["", "sessions", "share"], rows)


def _claims(shape: str, gain: float, jitter: float, seed: int) -> list[list[float]]:
    """Return, for each responding channel, what `network` says beside what is true."""
    session = ecog.ecog(
        24, 6, 80, seed, gain=gain, rate=600, shape=shapes.SHAPES[shape], jitter=jitter
    )
    messages = run(session.recording, session.config)
    found, rows = harness.last(messages, Network).channels, []
    for place, (name, truth) in enumerate(session.latencies.items(), 1):
        if channel := found.get(name):
            low, high = channel.mean_onset_interval
            onsets = [trial.onsets.get(name, np.nan) for trial in trials_of(messages)[40:]]
            mean = np.interp(place, [1, 6], [0.15 * 1.5, 0.65 * 1.5])
            ranked = len(found) != 6 or channel.rank[0] <= place <= channel.rank[1]
            said = [channel.single_trials, np.isfinite(onsets).mean(), 1000 * channel.jitter]
            rows.append([*said, 1000 * truth.std(), low <= mean <= high, ranked])
    return rows


def _verdicts(seed: int) -> None:
    rows = []
    for shape, gain in (("10 ms rise", 2.0), ("50 ms rise", 1.2), ("sustained", 1.0)):
        for jitter in (0.0, 1.0):
            sessions = in_parallel(_claims, [(shape, gain, jitter, seed + s) for s in range(5)])
            channels = [row for session in sessions for row in session]
            rows.append([shape, gain, len(channels), *np.mean(channels, axis=0)])
    header = ["shape", "gain", "channels", "`single_trials`", "trials with an onset"]
    header += ["`jitter`, ms", "true, ms", "the mean's interval covers", "`rank` covers"]
    table("What `network` says after 80 simulated trials", header, rows)


def main() -> None:
    simulated = {"network": _network, "verdicts": _verdicts}
    real = {"bursts": onset_timing.bursts, "shapes": onset_timing.shapes}
    real |= {name: getattr(onset_recordings, name) for name in ("monkey", "utah", "seeg", "alarms")}
    options = harness.arguments(__doc__, [*real, *simulated])
    for part in options.parts:
        if part in simulated or harness.have_data():
            (simulated | real)[part](options.seed)


if __name__ == "__main__":
    main()
