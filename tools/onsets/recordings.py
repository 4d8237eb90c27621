"""Onsets of real responses in monkey V1 and human sEEG, and false alarms on real ECoG."""

import numpy as np
from scipy import io

from stream_realign._arrays import Array
from stream_realign._core.pipeline import Pipeline
from stream_realign._recording import Recording
from stream_realign._simulation.session import START, make_recording
from stream_realign.messages import Network, Onset
from tools import DATA, harness
from tools.harness import in_parallel, run, table, trials_of
from tools.latency import peers
from tools.onsets.timing import background, by_trial, config


def _joined(epochs: Array, rate: float, markers: Array | float) -> Recording:
    """Lay (epochs, times, channels) end to end, with a marker so many seconds into each."""
    events = markers + np.arange(len(epochs)) * epochs.shape[1] / rate
    return make_recording(epochs.reshape(-1, epochs.shape[2]).astype(float), rate, events, "joined")


def monkey(_: int) -> None:
    epochs = io.loadmat(DATA / "lfp-monkey-v1" / "elec81.mat")["data"]
    recording = _joined(epochs[..., None], 2000, 1.1475)
    messages = run(recording, config(0.3))
    onsets, crossings = by_trial(messages, "onsets"), by_trial(messages, "crossings")
    offline, offline_baselines = peers.coon_offline(recording, 0.3)
    live = np.array([m.time for m in messages if isinstance(m, Onset)])
    baselines = np.mean([np.any((t - 0.3 <= live) & (live < t)) for t, _ in recording.markers])
    rows = [
        ["trials with an onset", np.isfinite(onsets).mean(), ""],
        ["trials with a crossing", np.isfinite(crossings).mean(), np.isfinite(offline).mean()],
        ["baselines with a live onset", baselines, offline_baselines],
        ["median crossing, ms", *1000 * np.nanmedian([crossings, offline], axis=1)],
        ["median onset, ms", 1000 * np.nanmedian(onsets), ""],
    ]
    table("lfp-monkey-v1", ["", "online", "Coon and Schalk, offline"], rows)


def utah_array(contrast: int, **onsets: object) -> list:
    """Return what the engine publishes for all electrodes at one contrast."""
    folder = DATA / "lfp-utah"
    files = sorted(folder.glob(f"elec*c{contrast}.mat"))
    epochs = np.stack([io.loadmat(path)["analogData"] for path in files], axis=2)
    marker = -io.loadmat(folder / "lfpInfo.mat")["timeVals"].flat[0]
    return run(_joined(epochs, 250, marker), config(0.6, band=[70, 110], **onsets))


def utah(_: int) -> None:
    rows, intervals = [], {}
    for contrast, reference in ((0, "auto"), (25, "average"), (25, "auto"), (100, "auto")):
        messages = utah_array(contrast, reference=reference)
        network = harness.last(messages, Network)
        found = network.channels
        share = np.mean([len(trial.onsets) for trial in trials_of(messages)]) / 12
        intervals[contrast] = {name: c.mean_onset_interval for name, c in found.items()}
        ends = 1000 * np.reshape(list(intervals[contrast].values()), (-1, 2))
        timing = [ends.mean(), np.diff(ends).mean() / 2] if found else ["", ""]
        rows.append([contrast, reference, network.reference, len(found), share, *timing])
    header = ["contrast, %", "reference", "in use", "channels", "trials x channels with an onset"]
    table("lfp-utah, 12 electrodes", [*header, "mean onset, ms", "interval, +- ms"], rows)
    later = sum(low > intervals[100][name][1] for name, (low, _) in intervals[25].items())
    print(f"\nThe interval at 25 % lies wholly after that at 100 % on {later} electrodes.")


def reach(seed: int) -> list[float]:
    """Return the jitter reduction, the share of trials with an onset, and what `network` says."""
    with np.load(DATA / "seeg-reach" / "seeg_data_pac.npz") as file:
        epochs, cue = file["data"], 1.5 - file["times"][0]
    moves = 0.12 * np.random.default_rng(seed).standard_normal(len(epochs)).clip(-2.5, 2.5)
    messages = run(_joined(epochs[..., None], 1024, cue + moves), config(1.0, 1.1))
    onsets, channel = by_trial(messages, "onsets"), harness.last(messages, Network).channels["ch1"]
    errors = np.where(np.isnan(onsets), np.nanmean(onsets), onsets) + moves
    reduction = 1 - errors.std() / moves.std()
    said = 1000 * channel.jitter, channel.single_trials, channel.false_alarms
    return [reduction, np.isfinite(onsets).mean(), *said]


def seeg(seed: int) -> None:
    results = np.array(in_parallel(reach, [(seed + s,) for s in range(10)]))
    names = ["jitter reduction", "trials with an onset", "`jitter`, ms", "`single_trials`"]
    names.append("`false_alarms` at Coon and Schalk's threshold")
    rows = [[n, r.mean(), r.min(), r.max()] for n, r in zip(names, results.T, strict=True)]
    table("seeg-reach, markers moved by SD 120 ms, 10 seeds", ["", "mean", "least", "most"], rows)


def false_alarms(wanted: float, markers: str, seed: int) -> float:
    """Return the `onset` messages a minute in the second half of the background."""
    series = background()
    end = len(series) / 1000
    events = np.arange(2 + np.random.default_rng(seed).uniform(0, 3), end - 2, 3.1)
    events = events[events < {"throughout": end, "first half": end / 2 - 2, "none": 0}[markers]]
    recording = make_recording(series[:, None], 1000, events, "background")
    engine = Pipeline(config(1.5, false_alarms=wanted), recording.channels, 1000)
    for time, label in recording.markers:
        engine.push_marker(label, time)
    messages = engine.push_samples(recording.samples, recording.stamps)
    times = np.array([m.time - START for m in messages if isinstance(m, Onset)])
    return float(np.count_nonzero(times > end / 2) / (end / 2 / 60))


def alarms(seed: int) -> None:
    rates, rows = (0.5, 2.0, 10.0), []
    for markers in ("throughout", "first half", "none"):
        seeds = range(seed, seed + (1 if markers == "none" else 6))
        found = [in_parallel(false_alarms, [(rate, markers, s) for s in seeds]) for rate in rates]
        rows.append([markers, *(f"{np.mean(f):.1f} ({min(f):.1f}-{max(f):.1f})" for f in found)])
    title = "ecog-background: `onset` messages a minute in its second half, by `false_alarms`"
    table(title, ["markers", *rates], rows)
