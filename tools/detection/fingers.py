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


def halves(swapped: bool) -> accuracy.HeldOut:
    """Calibrate on one half of the cues, and find the other half's movements."""
    recording, delays = load()
    cues = harness.marker_times(recording)
    rest = np.add.outer(cues, _REST)
    return accuracy.held_out(harness.with_markers(recording, cues), CONFIG, delays, rest, swapped)


def _detection(_: range) -> None:
    found = in_parallel(halves, [(False,), (True,)])
    rows = [[name, *row] for name, row in zip(("first half", "second half"), found, strict=True)]
    table("Movements found without markers", ["calibrated on", *accuracy.HEADER], rows)


def main() -> None:
    if harness.have_data("ecog-fingers"):
        harness.run_parts(__doc__, {"onsets": (_onsets, 1), "detection": (_detection, 1)})


if __name__ == "__main__":
    main()
