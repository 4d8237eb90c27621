"""A study's tests as a table, and its grand averages for MNE."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from stream_realign._adapters.files.group import AVERAGES, TESTS
from stream_realign._adapters.files.to_mne import evoked_of, write_evoked
from stream_realign._adapters.files.trial_table import tsv_line, tsv_sidecar
from stream_realign._core.model_file import replacing
from stream_realign._views.group_results import Band, GrandAverage, Test
from stream_realign._views.text import shown_unit

_COLUMNS: dict[str, tuple[str, str | None]] = {
    "first": ("The first condition", None),
    "second": ("The second condition", None),
    "component": ("The component", None),
    "measure": (
        "The column of group.tsv that is compared; for peak, a contrast if there is one",
        None,
    ),
    "people": ("Those who have it in both conditions. One person's sessions are averaged", None),
    "difference": ("The mean across people of the second less the first", None),
    "difference_low": ("The lower end of its 90 % interval", None),
    "difference_high": ("The upper end of its 90 % interval", None),
    "unit": ("The unit of the difference", None),
    "t": ("Student's t, paired", None),
    "df": ("Its degrees of freedom", None),
    "p_value": ("Two-sided, and not corrected for the other tests", None),
}


def write_tests(out: Path, tests: Sequence[Test]) -> None:
    if not tests:
        return
    with replacing(out / f"{TESTS}.tsv") as file:
        file.write(tsv_line(_COLUMNS))
        for test in tests:
            mean = test.mean
            figures = mean.value, *(mean.interval or (None, None)), mean.t, mean.p_value
            *difference, t, p = (None if each is None else f"{each:.6g}" for each in figures)
            freedom = None if t is None else mean.people - 1
            cells = [*test[:4], mean.people, *difference, test.unit or None, t, freedom, p]
            file.write(tsv_line(cells))
    with replacing(out / f"{TESTS}.json") as file:
        file.write(tsv_sidecar(_COLUMNS))


def write_averages(out: Path, grand: Mapping[str, GrandAverage]) -> None:
    """Each is cut to the times at which it is known. Its `nave` is the number of people."""
    evoked = []
    for condition, each in grand.items():
        first = each.first.template
        types = dict(zip(first.channels, first.channel_types, strict=False))
        for which, waveforms in (("realigned", each.realigned), ("average", each.plain)):
            band = Band.of(waveforms)
            known = np.isfinite(band.mean).any(axis=0)
            if not known.any():
                continue
            described = replace(
                first,
                condition=condition,
                channels=each.channels,
                channel_types=[types.get(name, "") for name in each.channels],
                channel_units=[each.first.unit] * len(each.channels),
                positions={n: place for n, place in first.positions.items() if n in each.channels},
                nave=dict.fromkeys(("average", "realigned"), band.people),
            )
            values = np.nan_to_num(band.mean[:, known]) / shown_unit(each.first.unit)[0]
            evoked.append(evoked_of(described, which, values, each.first.times[known][0] / 1000))
    if evoked:
        write_evoked(out / AVERAGES, evoked)
