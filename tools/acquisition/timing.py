"""How well markers are placed among the samples: a light sensor, and simulated links."""

from collections.abc import Callable

import numpy as np

from stream_realign._adapters.files.recordings import read_recording
from stream_realign._arrays import Array
from stream_realign._core.intake import Intake
from stream_realign._core.pipeline import Pipeline
from stream_realign._core.playback import play
from stream_realign._core.settings import parse_config
from stream_realign._recording import Recording
from stream_realign.messages import ComponentEstimate, Contrast
from tools import DATA, harness
from tools.acquisition.links import LINKS

FLASHES = ("sensor_09-07-25", "sensor_lsl_100_onlybt")
_RATE, _SECONDS, _SEEDS = 250, 120, 10
_SESSIONS = 40
_CONFIG = {
    "conditions": {"flash": [1]},
    "align": {"components": {"light": {"window": [-0.05, 0.45], "max_shift": 0.2}}},
}


def sensor_latencies(name: str, channels: list[int] | None) -> tuple[Array, Array]:
    """Return, from trial 21 on, the published latencies and the times of the light's edge.

    The edge owes nothing to an estimator, which shrinks a small jitter away.
    """
    recording = read_recording(DATA / "photodiode" / f"{name}.xdf")
    messages = harness.run(recording, _CONFIG | {"signal": {"channels": channels}})
    light = np.convolve(recording.samples[:, 0], np.ones(5) / 5, "same")  # takes out 50 Hz
    edges = []
    for sample in (trial.sample or 0.0 for trial in harness.trials_of(messages)[20:]):
        first = int(sample) - 25
        near = light[first : first + 100]
        half = (near.max() + near.min()) / 2
        up = int(np.argmax(near > half))
        edges.append(first + up - (near[up] - half) / (near[up] - near[up - 1]) - sample)
    return harness.published(messages, "light")[20:], np.array(edges) / recording.rate


def _photodiode(_: int) -> None:
    rows = []
    for name in FLASHES:
        for which, channels in (("the sensor", [0]), ("default", None)):
            found, edges = 1000 * np.array(sensor_latencies(name, channels))
            count = int(np.isfinite(found).sum())
            rows.append([name, which, count, float(np.nanstd(found)), float(edges.std())])
    header = ["file", "channels", "trials", "SD of latencies, ms", "SD of the edge, ms"]
    harness.table("A light sensor, from trial 21 on", header, rows)


def _errors(
    link: Callable[[Array, np.random.Generator], Array],
    gap: float,
    seed: int,
    counted: bool = False,
) -> Array:
    """Return how much too early each marker is placed, in ms: when published, and in the end.

    It is NaN for a trial that is rejected. A third row is the `timing_sd` that is claimed.
    """
    rng, index = np.random.default_rng(seed), np.arange(_SECONDS * _RATE)
    lost = np.sort(rng.uniform(0.1, 0.95, 4)) * len(index)
    number = index + round(gap * _RATE) * np.searchsorted(lost, index)
    truth = 1000 + number / (_RATE * rng.uniform(0.998, 1.002))
    intake = Intake(parse_config(_CONFIG), ["sensor", "counter"], _RATE)
    cuts = [
        cut for t in 1005 + 1.03 * np.arange(_SECONDS - 10) for cut in intake.push_marker("1", t)
    ]
    cuts += intake.push_samples(np.c_[0 * index, counted * number], link(truth, rng))  # type: ignore[arg-type]
    cuts += intake.end("the end")
    places = np.array([np.nan if cut.reason else cut.sample for cut in cuts])
    early = np.array([cut.time for cut in cuts]) - np.interp(places, index, truth)
    placings = intake.floor.placings()
    late = [placings[cut.trial].late if cut.trial in placings else 0 for cut in cuts]
    return 1000 * np.array([early, early + late, np.full(len(cuts), intake.floor.timing_sd)])


def equal_conditions(link: str, blocks: bool, seed: int) -> list[float]:
    """Play a response that never moves under two labels, with a sample counter.

    Return the share of intervals that hold the session's median latency, live and in the end, the
    share of live ones that hold the true latency, and the last running p-value and the final one.
    """
    rng = np.random.default_rng(seed)
    events = 3 + 1.1 * np.arange(110)
    times = np.arange(126 * _RATE) / (_RATE * rng.uniform(0.9995, 1.0005))
    response = sum(np.exp(-0.5 * ((times - event - 0.35) / 0.04) ** 2) for event in events)
    samples = rng.normal(0, 4, (len(times), 4)) + 30 * response[:, None]
    labels = np.repeat(["a", "b"], 55) if blocks else rng.permutation(["a", "b"] * 55)
    recording = Recording(
        np.c_[samples, np.arange(len(times))],
        LINKS[link](times, rng),
        _RATE,
        ["Fz", "Cz", "Pz", "Oz", "counter"],
        list(zip(events.tolist(), labels.tolist(), strict=True)),
    )
    p3 = {"window": [0.15, 0.55], "max_shift": 0.15}
    align = {"components": {"p3": p3}, "contrasts": [["a", "b"]]}
    config = {"conditions": {"a": ["a"], "b": ["b"]}, "align": align}
    engine = Pipeline(config, recording.channels, _RATE)
    messages = [message for _, some in play(engine, recording) for message in some]

    live = [trial.components["p3"] for trial in harness.trials_of(messages) if trial.status == "ok"]
    final = [found["p3"] for _, found in engine.analyses.take_revisions()]
    shares = [_holding(live, None), _holding(final, None), _holding(live, 0.35)]
    p_values = [each.p_value for each in messages if isinstance(each, Contrast)][-2:]
    return shares + [1.0 if each is None else each for each in p_values]


def _holding(estimates: list[ComponentEstimate], truth: float | None) -> float:
    latencies, low, high = np.transpose([(e.latency, *e.interval) for e in estimates if e.interval])
    truth = truth or np.median(latencies)
    return float(np.mean((low <= truth) & (truth <= high)))


def _congestion(seed: int) -> None:
    rows = []
    for link in ("25 s of congestion", "congested throughout"):
        for blocks in (True, False):
            found = np.array(
                [equal_conditions(link, blocks, s) for s in range(seed, seed + _SESSIONS)]
            )
            row = [link, "in two blocks" if blocks else "mixed", *found[:, :3].mean(axis=0)]
            rows.append([*row, found[:, 0].min(), *(found[:, 3:] < 0.01).mean(axis=0)])
    header = ["link", "conditions", "intervals that hold the median: live", "final"]
    header += ["the truth, live", "worst session, live", "p < 0.01: running", "final"]
    harness.table(f"{_SESSIONS} sessions of 110 trials", header, rows)


def _links(seed: int) -> None:
    rows = []
    for name, link in LINKS.items():
        whole, *broken = (
            np.array([_errors(link, gap, s, counted) for s in range(seed, seed + _SEEDS)])
            for gap, counted in ((0.0, False), (0.2, False), (0.2, True))
        )
        spreads = np.nanstd(whole, axis=2)
        row = [name, np.nanmean(whole[:, 0]), spreads[:, 0].mean(), spreads[:, 0].max()]
        row += [whole[:, 2].mean(), spreads[:, 1].mean(), spreads[:, 1].max()]
        row += [100 * np.isnan(broken[0][:, 0]).mean()]
        for errors in (each[:, 0] for each in broken):
            row += [100 * np.mean(np.abs(errors - np.nanmedian(errors, 1)[:, None]) > 30)]
        rows.append(row)
    header = ["link", "bias", "SD", "worst", "`timing_sd`", "final SD", "worst"]
    header += ["with losses: rejected, %", "30 ms off, %", "with a counter"]
    harness.table(f"{_SEEDS} sessions of {_SECONDS} s at {_RATE} Hz, in ms", header, rows, 1)


if __name__ == "__main__":
    parts = {"photodiode": _photodiode, "links": _links, "congestion": _congestion}
    asked = harness.arguments(__doc__, list(parts))
    for part in asked.parts:
        parts[part](asked.seed)
