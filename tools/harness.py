"""What the benchmarks share: running the engine, reading its messages, and printing tables."""

import argparse
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stream_realign._acquisition.named_epochs import NamedEpochs
from stream_realign._adapters.files.recordings import read_recording
from stream_realign._arrays import Array
from stream_realign._core.pipeline import Pipeline
from stream_realign._core.playback import play
from stream_realign._recording import Recording
from stream_realign._signal.artefacts import ArtefactCriterion, channel_power
from stream_realign._signal.layout import Layout
from stream_realign.estimators import Trials
from stream_realign.messages import Message, Template, Trial
from tools import DATA

_EEG = (
    "eeglab-tutorial",
    "bci2000",
    "muse-p300",
    "speller-gtec",
    "speller-bnci",
    "speller-competition",
)


def arguments(description: str | None, parts: Sequence[str]) -> argparse.Namespace:
    """Read the options that every tool has."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--seeds", type=int, help="how many seeds, in place of each part's own")
    found = parser.parse_args()
    if unknown := set(found.parts) - set(parts):
        parser.error(f"there is no part {sorted(unknown)}")
    found.parts = found.parts or list(parts)
    return found


def run_parts(
    description: str | None, parts: dict[str, tuple[Callable[[range], None], int]]
) -> None:
    """Run the parts that are asked for, each with its usual number of seeds."""
    options = arguments(description, list(parts))
    for part, seeds in (parts[name] for name in options.parts):
        part(range(options.seed, options.seed + (options.seeds or seeds)))


def checkouts() -> dict[str, str]:
    """Return this checkout's folder, and that of any other which STREAM_REALIGN_COMPARE names."""
    other = os.environ.get("STREAM_REALIGN_COMPARE")
    return {"this checkout": str(Path(__file__).parents[1])} | ({other: other} if other else {})


def engine_for(recording: Recording, config: dict[str, Any]) -> Pipeline:
    return Pipeline(config, recording.described, recording.rate, recording.unit)


def wait(recording: Recording, config: dict[str, Any]) -> float:
    """Return the seconds of signal after a marker that its `trial` waits for."""
    return engine_for(recording, config).intake.epocher.wait


def run(recording: Recording, config: dict[str, Any], **align: Any) -> list[Message]:
    """Return what the engine publishes, of the templates only the last of each condition."""
    config = config | ({"align": config["align"] | align} if align else {})
    engine = engine_for(recording, config)
    kept, templates = [], {}
    for message in (m for _, messages in play(engine, recording) for m in messages):
        if isinstance(message, Template):
            templates[message.condition] = message
        else:
            kept.append(message)
    return [*kept, *templates.values()]


def trials_of(messages: Iterable[Message]) -> list[Trial]:
    return sorted((m for m in messages if isinstance(m, Trial)), key=lambda m: m.trial)


def last(messages: Sequence[Message], kind: type) -> Any:
    return next((m for m in reversed(messages) if isinstance(m, kind)), None)


def published(messages: Iterable[Message], component: str, field: str = "latency") -> Array:
    """Return a field of a component in every trial, NaN where there was none."""
    blank = (np.nan, np.nan) if field == "interval" else np.nan
    values = [getattr(t.components.get(component), field, None) for t in trials_of(messages)]
    return np.array([blank if value is None else value for value in values])


def epochs_of(recording: Recording, low: float, high: float) -> Array:
    """Cut every marker's epoch as an offline tool would: (trials, channels, times)."""
    times = np.array([time for time, _ in recording.markers])
    rows = np.searchsorted(recording.stamps, times + low - 0.5 / recording.rate)
    rows = rows[:, None] + np.arange(round((high - low) * recording.rate) + 1)
    return recording.samples.take(rows, axis=0, mode="clip").mT


def with_markers(recording: Recording, times: Iterable[float]) -> Recording:
    return replace(recording, markers=[(float(time), "stimulus") for time in times])


def offsets(seed: int, count: int, sd: float = 0.06) -> Array:
    """Draw the amounts by which markers are moved: Gaussian, and cut at 2.5 SD."""
    drawn = np.random.default_rng(seed).normal(0, sd, 2 * count + 20)
    return drawn[np.abs(drawn) <= 2.5 * sd][:count]


def marker_times(recording: Recording) -> Array:
    return np.array([time for time, _ in recording.markers])


def align_config(low: float, high: float, max_shift: float) -> dict[str, Any]:
    component = {"window": [low, high], "max_shift": max_shift}
    return {
        "conditions": {"stimulus": ["stimulus"]},
        "align": {"components": {"response": component}},
    }


def real(pattern: str, label: str) -> Recording:
    """Read real recordings as one session, a minute apart, keeping the markers with this label."""
    parts = [read_recording(path) for path in sorted(DATA.glob(pattern))]
    stamps, times, start = [], [], 0.0
    for part in parts:
        shift = start - part.stamps[0]
        stamps.append(part.stamps + shift)
        times += [time + shift for time, found in part.markers if found == label]
        start = stamps[-1][-1] + 60
    keep = [c for c, name in enumerate(parts[0].channels) if name != "Right AUX"]
    samples = np.concatenate([part.samples[:, keep] for part in parts])
    names = [parts[0].channels[c] for c in keep]
    joined = replace(parts[0], samples=samples, stamps=np.concatenate(stamps), channels=names)
    return with_markers(joined, times)


def have_data(*folders: str) -> bool:
    """Return whether these folders of recordings are there; by default, the EEG sessions."""
    missing = [name for name in folders or _EEG if not (DATA / name).is_dir()]
    if missing:
        print(f"\nSkipped: {DATA} lacks {missing}. `python -m tools.datasets` fetches them.")
    return not missing


def in_parallel(work: Callable[..., Any], cases: Iterable[tuple[Any, ...]]) -> list[Any]:
    with ProcessPoolExecutor() as pool:
        return list(pool.map(work, *zip(*cases, strict=True)))


def table(
    title: str, header: Sequence[Any], rows: Iterable[Sequence[Any]], digits: int = 2
) -> None:
    """Print a Markdown table."""
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        fixed = row is not header
        cells = [f"{v:.{digits}f}" if fixed and isinstance(v, float) else str(v) for v in row]
        print("| " + " | ".join(cells) + " |", flush=True)


def part(recording: Recording, low: float, high: float) -> Recording:
    """Return the samples and markers from time `low` up to `high`."""
    rows = slice(*np.searchsorted(recording.stamps, [low, high]))
    markers = [marker for marker in recording.markers if low <= marker[0] < high]
    return replace(
        recording, samples=recording.samples[rows], stamps=recording.stamps[rows], markers=markers
    )


def trials_in(epochs: Array, sfreq: float, tmin: float, layout: Layout) -> Trials:
    """Return (trials, time, channels) as an estimator takes them."""
    given = NamedEpochs(epochs.astype(np.float32), sfreq, tmin, [])
    samples = np.array([epoch.samples for epoch in given.at(layout)])
    return Trials(samples, ArtefactCriterion.of(power := channel_power(samples)).weights(power))
