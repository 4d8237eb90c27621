"""Whether the intervals of contrasts, mean latencies and jitter hold the truth."""

from dataclasses import replace

import numpy as np

from stream_realign._simulation import evoked
from stream_realign.messages import Contrast, Quality
from tools import harness
from tools.harness import in_parallel, last, run, table
from tools.latency import few_trials, sessions
from tools.spellers import SPELLERS

_DIFFERENCES = (0.0, 0.03, -0.04)
_SNRS = (0.2, 0.32, 0.5, 0.79, 2.0)


def split(name: str, seed: int) -> list[float]:
    """Return the true difference, the error, the interval's width, its success, and the p-value."""
    recording, truth = sessions.load(name), _DIFFERENCES[seed % 3]
    times = harness.marker_times(recording)
    second = np.random.default_rng([seed, len(times)]).permutation(len(times)) % 2
    markers = sorted((float(t - truth * b), "ab"[b]) for t, b in zip(times, second, strict=True))
    config = sessions.config(name) | {"conditions": {"a": ["a"], "b": ["b"]}}
    found = last(run(replace(recording, markers=markers), config, contrasts=[["a", "b"]]), Contrast)
    if found.interval is None:
        return [truth, np.nan, np.nan, np.nan, np.nan]
    low, high = found.interval
    return [truth, found.difference - truth, high - low, low <= truth <= high, found.p_value]


def _contrast_row(name: str, results: list[list[float]]) -> list[object]:
    with_figures = [row for row in results if np.isfinite(row[1])]
    if not with_figures:
        return [name, f"0 of {len(results)}", *[""] * 7]
    truth, error, width, covered, p_value = np.transpose(with_figures)
    outward = (error * np.sign(truth))[truth != 0]
    return [
        name,
        f"{len(truth)} of {len(results)}",
        f"{covered.sum():.0f} of {len(truth)}",
        f"{np.sum(p_value[truth == 0] < 0.05)} of {np.sum(truth == 0)}",
        f"{np.sum(p_value[truth != 0] < 0.05)} of {np.sum(truth != 0)}",
        *(1000 * value for value in (error.mean(), outward.mean(), error.std(), np.median(width))),
    ]


def _contrasts(seeds: range) -> None:
    if not harness.have_data():
        return
    names = ("eeglab-tutorial", "muse-p300", *SPELLERS)
    results = {name: in_parallel(split, [(name, seed) for seed in seeds]) for name in names}
    for title, among in (("clear responses", sessions.CLEAR), ("all", names)):
        results[title] = [row for name in among for row in results[name]]
    header = [
        "recording",
        "with figures",
        "covered",
        "p < 0.05, no difference",
        "p < 0.05, a difference",
    ]
    header += ["mean error, ms", "away from 0", "SD", "interval's width"]
    table("Random halves of a recording", header, map(_contrast_row, results, results.values()), 1)


def against_noise(seed: int) -> list[bool]:
    """Contrast a jittered P3 in real EEG with markers that draw no response.

    Return whether the noise is ever `present`, whether the contrast ever has figures, and whether
    the response ends `present`.
    """
    names = few_trials.NOISE + few_trials.OTHER_NOISE
    size = (25, 60)[seed // len(names) % 2]
    recording = few_trials.with_response(names[seed % len(names)], seed, size, 0.07, 60, gap=2.6)[0]
    times = harness.marker_times(recording)
    markers = sorted([*((time, "a") for time in times), *((time + 1.4, "b") for time in times)])
    config = harness.align_config(0.1, 0.7, 0.2) | {"conditions": {"a": ["a"], "b": ["b"]}}
    messages = run(replace(recording, markers=markers), config, contrasts=[["a", "b"]])
    qualities = [message for message in messages if isinstance(message, Quality)]
    contrasts = [message for message in messages if isinstance(message, Contrast)]
    return [
        any(each.response == "present" for each in qualities if each.condition == "b"),
        any(each.difference is not None for each in contrasts),
        [each.response for each in qualities if each.condition == "a"][-1] == "present",
    ]


def _noise(seeds: range) -> None:
    if harness.have_data():
        counts = np.sum(in_parallel(against_noise, [(seed,) for seed in seeds]), axis=0)
        header = ["noise ever `present`", "ever a difference", "the response ends `present`"]
        table(f"Of {len(seeds)} sessions of a response against noise", header, [counts])


def _summary(shape: str, snr: float, seed: int) -> list[float]:
    """Return the error, width and success of the mean latency, then of the jitter."""
    session = evoked.standard(shape, snr, seed=seed)
    quality = last(run(session.recording, session.config), Quality)
    times = np.arange(0, 0.5, 0.0005)
    peak = times[np.abs(evoked.SHAPES[shape](times)).argmax()]
    jitter = evoked.draw_jitter(np.random.default_rng(0), "gaussian", 100_000).std()
    found = []
    for key, truth in (("peak", peak), ("jitter", jitter)):
        low, high = getattr(quality, f"{key}_interval")["response"]
        error = getattr(quality, key)["response"] - truth
        found += [1000 * error, 1000 * (high - low), low <= truth <= high]
    return found


def _intervals(seeds: range) -> None:
    rows, every = [], []
    for number, (shape, snr) in enumerate((s, r) for s in ("mono", "bi") for r in _SNRS):
        cases = [(shape, snr, 1000 * number + seed) for seed in seeds]
        every.append(found := np.array(in_parallel(_summary, cases)))
        spreads = found[:, ::3].std(axis=0)
        rows.append([f"{shape}, SNR {snr}", *np.insert(found.mean(axis=0), [1, 4], spreads)])
    found = np.concatenate(every)
    rows.append(["all", *np.insert(found.mean(axis=0), [1, 4], found[:, ::3].std(axis=0))])
    columns = ("error, ms", "its SD", "interval's width", "coverage")
    header = ["", *(f"{key}: {column}" for key in ("peak", "jitter") for column in columns)]
    table(f"The standard simulation, {len(seeds)} sessions in each row", header, rows)


def main() -> None:
    parts = {"contrasts": (_contrasts, 30), "noise": (_noise, 200), "intervals": (_intervals, 40)}
    harness.run_parts(__doc__, parts)


if __name__ == "__main__":
    main()
