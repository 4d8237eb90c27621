"""From cue to movement in real human ECoG, against a glove: onsets and detection."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy import stats

from stream_realign._adapters.files.recordings import read_recording
from stream_realign._arrays import Array
from stream_realign._recording import Recording
from tools import DATA, harness
from tools.detection import accuracy
from tools.harness import in_parallel, table
from tools.onsets import timing

_LATEST = 2.5  # seconds from a cue to its movement
_REST = 3.0, 4.3  # seconds after a cue
_HALVES = "first half", "second half"
CONFIG = harness.align_config(0.4, 1.6, 0.5)
CONFIG["align"]["feature"] = "envelope"


@cache
def load() -> tuple[Recording, Array]:
    """Return the recording with its cues alone, and each movement's delay; NaN if there is none."""
    recording = read_recording(DATA / "ecog-fingers" / "fingers_raw.fif")
    cues = [(time, label) for time, label in recording.markers if label.startswith("cue")]
    moves = np.array([time for time, label in recording.markers if label.startswith("move")])
    delays = [moves[(time < moves) & (moves < time + _LATEST)] - time for time, _ in cues]
    return replace(recording, markers=cues), np.array([next(iter(d), np.nan) for d in delays])


def correlations(by_finger: bool) -> list[list[Any]]:
    """Return, for each channel, how its onsets and its crossings follow the movements."""
    (recording, delays), rows = load(), []
    labels = sorted({label for _, label in recording.markers})
    conditions = {label: [label] for label in labels} if by_finger else {"cue": labels}
    messages = harness.run(recording, timing.config(1.0, 1.5) | {"conditions": conditions})
    for channel in recording.channels:
        row: list[Any] = ["each finger" if by_finger else "all fingers", channel]
        for field in ("onsets", "crossings"):
            found = timing.by_trial(messages, field, channel)[30:]
            both = np.isfinite(found + delays[30:])
            row += [
                float(stats.spearmanr(found[both], delays[30:][both])[0]),
                np.isfinite(found).mean(),
            ]
        rows.append(row)
    return rows


def _onsets(_: range) -> None:
    rows = [row for found in in_parallel(correlations, [(False,), (True,)]) for row in found]
    header = [
        "a condition is",
        "channel",
        "onsets",
        "trials with one",
        "crossings",
        "trials with one",
    ]
    table("Spearman correlation with the movement's time, from trial 31", header, rows)


def halves(swapped: bool, plain: bool = False) -> accuracy.HeldOut:
    """Calibrate on one half of the cues, and find the other half's movements."""
    recording, delays = load()
    cues = harness.marker_times(recording)
    cued = harness.with_markers(recording, cues)
    return accuracy.held_out(cued, CONFIG, delays, np.add.outer(cues, _REST), swapped, plain)


def by_finger(swapped: bool) -> list[float]:
    """With a condition for each finger: the movements found, those named rightly, and the delay."""
    recording, delays = load()
    training, test = accuracy.halves(recording, swapped)
    conditions = {label: [label] for _, label in sorted(recording.markers, key=lambda m: m[1])}
    templates = accuracy.calibrated(training, CONFIG | {"conditions": conditions})
    found = accuracy.detections(templates, test)

    moves = harness.marker_times(recording) + delays
    inside = (test.stamps[0] < moves) & (moves < test.stamps[-1])
    fingers = np.array([label for _, label in recording.markers])[inside]
    places, errors = accuracy.nearest(found, moves[inside])
    is_found = np.abs(errors) < 0.5
    named = np.array([each.condition for each in found])[places]
    late = np.array([each.decided for each in found])[places] - moves[inside]
    said = [max(found[place].probabilities.values()) for place in places[is_found]]
    right = (named == fingers)[is_found].mean()
    return [is_found.mean(), right, np.mean(said), 1000 * np.median(late[is_found])]


def _detection(_: range) -> None:
    cases = [(swapped, plain) for plain in (False, True) for swapped in (False, True)]
    rows = [
        [_HALVES[swapped] + ", plain" * plain, *row]
        for (swapped, plain), row in zip(cases, in_parallel(halves, cases), strict=True)
    ]
    table("Movements found without markers", ["calibrated on", *accuracy.HEADER], rows)
    found = in_parallel(by_finger, [(False,), (True,)])
    header = ["calibrated on", "found", "the right finger", "mean probability", "delay, ms"]
    rows = [[name, *row] for name, row in zip(_HALVES, found, strict=True)]
    table("A condition for each finger", header, rows)


def main() -> None:
    if harness.have_data("ecog-fingers"):
        harness.run_parts(__doc__, {"onsets": (_onsets, 1), "detection": (_detection, 1)})


if __name__ == "__main__":
    main()
