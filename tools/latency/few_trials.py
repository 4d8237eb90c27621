"""Responses in few trials, a known response in real noise, and one answer by every route."""

import csv
import tempfile
import threading
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import mne
import numpy as np
from scipy import io, signal, stats

from stream_realign import realign
from stream_realign._adapters.files.recordings import read_recording
from stream_realign._arrays import Array
from stream_realign._core.settings import parse_config
from stream_realign._recording import Recording
from stream_realign._service.offline import analyze
from stream_realign._simulation.evoked import add_responses, bump
from stream_realign.messages import Quality
from tools import DATA, harness
from tools.harness import align_config, in_parallel, last, published, run, table
from tools.latency import sessions

NOISE = ("eeglab-tutorial", "gtec-S1", "gtec-S2", "bnci-s7")
OTHER_NOISE = ("gtec-S4", "bnci-s6", "bnci-s9", "muse-p300")  # no default was chosen on these
_CHILDREN = [f"child-{number:02}" for number in range(1, 11)]
_P3 = (0.25, 0.8), 0.2


@cache
def background(name: str) -> tuple[Recording, Array]:
    """Return a recording's brain channels, and their covariance above 0.5 Hz."""
    whole = harness.real(f"children/{name}*", "") if name in _CHILDREN else sessions.load(name)
    keep = harness.engine_for(whole, sessions.config("any")).intake.selection.picked
    recording = replace(
        whole, samples=whole.samples[:, keep], channels=[whole.channels[c] for c in keep]
    )
    sections = signal.butter(2, 0.5, "highpass", fs=whole.rate, output="sos")
    return recording, np.cov(signal.sosfiltfilt(sections, recording.samples, axis=0).T)


def with_response(
    name: str, seed: int, size: float, sd: float, count: int, at: float = 0.4, gap: float = 1.3
) -> tuple[Recording, Array, int]:
    """Add a P3 to real noise. Return that, the true latencies, and the channel of its peak."""
    (recording, covariance), rng = background(name), np.random.default_rng(seed)
    rows = np.cumsum(rng.uniform(gap, gap + 0.3, count)) * recording.rate
    spare = len(recording.stamps) - rows[-1] - 2 * recording.rate
    rows = np.rint(rows + rng.uniform(0, max(spare, 0))).astype(int)
    rows = rows[rows < len(recording.stamps) - 2 * recording.rate]
    pattern = covariance[rng.integers(len(covariance))]
    pattern, shifts = pattern / np.abs(pattern).max(), harness.offsets(seed, len(rows))
    samples, gains = recording.samples.copy(), size * rng.lognormal(0, 0.3, len(rows))
    starts = rows / recording.rate + shifts
    add_responses(samples, recording.rate, lambda t: bump(t, at, sd), starts, gains, pattern)
    marked = harness.with_markers(replace(recording, samples=samples), recording.stamps[rows])
    return marked, at + shifts, int(pattern.argmax())


def known(name: str, size: float, seed: int) -> list[float]:
    recording, truth, _ = with_response(name, seed, size, 0.07, 150)
    messages, truth = run(recording, align_config(0.1, 0.7, 0.2)), truth[40:]
    low, high = published(messages, "response", "interval")[40:].T
    errors, scored = published(messages, "response")[40:] - truth, np.isfinite(low)
    covered = np.mean(((low <= truth) & (truth <= high))[scored])
    settled = last(messages, Quality).anchor_settled
    return [covered, 1000 * abs(errors[scored].mean()), 1000 * np.nanmedian(high - low), settled]


def _known_responses(names: tuple[str, ...], seeds: range) -> None:
    rows = []
    for size in (10, 25, 60):
        cases = [(name, size, seed) for name in names for seed in seeds]
        covered, error, width, settled = np.transpose(in_parallel(known, cases))
        rows.append([size, covered.mean(), covered.min(), error.mean(), error.max()])
        rows[-1] += [width.mean(), settled.mean()]
    header = ["uV", "coverage", "worst session", "mean error, ms", "worst session"]
    header += ["interval's width, ms", "share `anchor_settled`"]
    table(f"A known response in {', '.join(names)}, {len(seeds)} seeds", header, rows)


def found_in_eight(name: str, seed: int) -> list[bool]:
    recording, _, channel = with_response(name, seed, 30, 0.12, 8)
    present = last(run(recording, align_config(0.1, 0.7, 0.2)), Quality).response == "present"
    epochs = harness.epochs_of(recording, -0.2, 0.55)[:, channel]
    before, within = (round(seconds * recording.rate) for seconds in (0.2, 0.45))
    sizes = epochs[:, within:].mean(axis=1) - epochs[:, :before].mean(axis=1)
    return [present, stats.ttest_1samp(sizes, 0).pvalue < 0.01]


def _eight(seeds: range) -> None:
    names = NOISE + OTHER_NOISE
    found = in_parallel(found_in_eight, [(name, seed) for name in names for seed in seeds])
    ours, told = np.reshape(found, (len(names), -1, 2)).mean(axis=1).T
    rows = [["`present`", *ours, ours.mean()], ["t-test, p < 0.01", *told, told.mean()]]
    table(f"30 uV with an SD of 0.12 s in 8 trials, {len(seeds)} seeds", ["", *names, "all"], rows)


def _found_in_noise(count: int, seed: int) -> list[bool]:
    names = [*NOISE, *OTHER_NOISE, *_CHILDREN[2:10]]
    recording = background(names[seed % len(names)])[0]
    times = np.sort(np.random.default_rng(seed).choice(recording.stamps, count, replace=False))
    quality = last(
        run(harness.with_markers(recording, times), align_config(0.1, 0.7, 0.2)), Quality
    )
    return [quality.response == "present", quality.verdict == "aligned"]


def _random_markers(seeds: range) -> None:
    rows = []
    for count, share in ((8, 1), (20, 1), (80, 2), (300, 4)):
        cases = [(count, seed) for seed in seeds[: len(seeds) // share]]
        rows.append([count, len(cases), *np.sum(in_parallel(_found_in_noise, cases), axis=0)])
    table(
        "Real EEG with random markers, at the end",
        ["trials", "sessions", "`present`", "`aligned`"],
        rows,
    )


def _as_file(name: str, folder: Path) -> tuple[Path, mne.Epochs, str, tuple[Any, float]]:
    """Return a session's file, its Epochs as a user would cut them, its marker and its window."""
    if name.startswith("ID"):
        samples = 1e-6 * io.loadmat(DATA / f"mep/{name}.mat")["meps"].T[:, None]
        epochs = mne.EpochsArray(samples, mne.create_info(["FDI"], 3000, "emg"), tmin=-0.05)
        epochs.save(path := folder / f"{name}-epo.fif")
        return (
            path,
            epochs,
            "1",
            ((0.018, 0.05), 0.005) if name == "ID01" else ((0.028, 0.075), 0.006),
        )
    if name.startswith("gtec"):
        path = next(DATA.glob(f"speller-gtec/*{name[-2:]}*.mat"))
        recording = read_recording(path)
        info = mne.create_info(recording.channels[:8], recording.rate, "eeg")
        raw = mne.io.RawArray(1e-6 * recording.samples[:, :8].T, info)
        raw.set_annotations(
            mne.Annotations(*np.transpose([(t, 0) for t, m in recording.markers if m == "1"]), "1")
        )
        marker, window = "1", (sessions.window(name), 0.2)
    else:
        child = name in _CHILDREN
        path = next(DATA.glob(f"children/{name}*" if child else f"{name}/*.set"))
        raw = mne.io.read_raw(path)
        marker, window = ("target", _P3) if child else ("square", (sessions.window(name), 0.2))
    events, _ = mne.events_from_annotations(raw, {marker: 1})
    return path, mne.Epochs(raw, events, tmin=-0.4, tmax=1.1, preload=True), marker, window


def both_routes(name: str) -> list[Any]:
    """Return a row that compares `analyze` of a file with `realign` of its Epochs."""
    with tempfile.TemporaryDirectory() as scratch, mne.use_log_level("error"):
        path, epochs, marker, (window, max_shift) = _as_file(name, Path(scratch))
        config = parse_config(align_config(*window, max_shift) | {"conditions": {"a": [marker]}})
        recording, out = read_recording(path, config), Path(scratch, "out")
        analyze(
            recording, config, out, None, False, threading.Event(), lambda _: None, lambda _: None
        )
        with (out / "summary.tsv").open(encoding="utf-8") as file:
            row = next(csv.DictReader(file, delimiter="\t"))
    result = realign(epochs, window, max_shift)
    ours = [float(row[key].replace("n/a", "nan")) for key in ("peak", "peak_low", "peak_high")]
    theirs = [
        result.peak.get("response", np.nan),
        *result.peak_interval.get("response", [np.nan] * 2),
    ]
    inside = all(b[1] <= a[0] <= b[2] for a, b in ((ours, theirs), (theirs, ours)))
    same = (row["response"], row["verdict"]) == (result.response, result.verdict)
    cells = [f"{row['response']}, {row['verdict']}", f"{result.response}, {result.verdict}"]
    cells += [
        "{:.1f} ({:.1f} to {:.1f})".format(*1000 * np.array(p)) if p[0] > 0 else "none"
        for p in (ours, theirs)
    ]
    agree = same and (inside or bool(np.isnan([ours[0], theirs[0]]).all()))
    return [name, len(epochs), *cells, row["amplitude"], "yes" if agree else "no"]


def _routes(_: range) -> None:
    names = [*_CHILDREN, "ID01", "ID02", "eeglab-tutorial", "gtec-S1", "gtec-S2", "gtec-S4"]
    header = [
        "session",
        "trials",
        "`analyze`",
        "`realign`",
        "`analyze`: peak, ms",
        "`realign`: peak, ms",
    ]
    rows = in_parallel(both_routes, [(name,) for name in names])
    table("Two routes", [*header, "amplitude, uV", "the same"], rows)


def main() -> None:
    parts = {
        "routes": (_routes, 1),
        "eight": (_eight, 25),
        "random": (_random_markers, 200),
        "known": (lambda seeds: _known_responses(NOISE, seeds), 5),
        "known-elsewhere": (lambda seeds: _known_responses(OTHER_NOISE, seeds), 5),
    }
    if harness.have_data() and harness.have_data("children", "mep"):
        harness.run_parts(__doc__, parts)


if __name__ == "__main__":
    main()
