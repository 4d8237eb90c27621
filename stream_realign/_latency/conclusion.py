"""The final analysis of a session's kept epochs, as its last messages and final estimates."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import msgspec
import numpy as np

from stream_realign._acquisition.clock.floor import Placing
from stream_realign._arrays import Array
from stream_realign._core.stage import Revision
from stream_realign._latency.final import FEWEST, Final
from stream_realign._latency.kept import Stored
from stream_realign._latency.origin import by_component
from stream_realign._latency.timing import allowing_for_stamps, placed_anew
from stream_realign._signal.waveforms import (
    aligned_sum,
    component_waveforms,
    ongoing_activity,
    weighted_sum,
)
from stream_realign._validation import listing
from stream_realign.config import Align
from stream_realign.messages import Contrast, Message, Quality, Template

_MOST_TRACES = 1000
_NEARLY_ALL = 0.9  # of a session's trials: with fewer epochs kept, its running results are better
_OF_THE_FIT = (
    "peak",
    "peak_interval",
    "jitter",
    "jitter_interval",
    "peak_channel",
    "amplitude",
    "plain_peak",
    "plain_amplitude",
)


def with_final_analysis(
    align: Align,
    kept: Iterable[Stored],
    placings: dict[int, Placing],
    summaries: list[Message],
    outlived: Callable[[str], AbstractContextManager[object]] = nullcontext,
) -> tuple[list[Message], list[Revision]]:
    """Return the last running `summaries` revised, and every trial's final estimates.

    Trials from before a reset or a change of the signal are analysed apart, for their estimates.
    Each group of conditions is analysed within `outlived`, so that a fault costs no other.
    """
    groups: dict[Any, dict[int, Stored]] = {}
    for epoch in kept:
        groups.setdefault((epoch.series.conditions, epoch.series.began), {})[epoch.trial] = epoch
    revisions: list[Revision] = []
    concluded: set[str] = set()
    for trials in sorted(groups.values(), key=max, reverse=True):
        expected, epochs = trials.pop(0, None), [trials[number] for number in sorted(trials)]
        if not epochs:
            continue
        names = epochs[-1].series.conditions
        latest, concluded = concluded.isdisjoint(names), concluded.union(names)
        if len(epochs) < FEWEST:
            continue
        with outlived(f"in the final analysis of {listing(names)}"):
            epochs, timing_sd = placed_anew(epochs, placings)
            final = Final(align, epochs)
            running = sum(
                m.trials for m in summaries if isinstance(m, Quality) and m.condition in names
            )
            if latest and running and len(epochs) >= _NEARLY_ALL * running:
                waveform = expected.load().samples if expected else None
                summaries = _revised(final, summaries, waveform, timing_sd)
            revisions += [
                (epoch.trial, by_component(values, final.layout.windows))
                for epoch, values, used in zip(epochs, final.values, final.used, strict=True)
                if used
            ]
    return summaries, revisions


def _revised(
    final: Final, summaries: list[Message], expected: Array | None, timing_sd: float
) -> list[Message]:
    found, revised = final.findings(expected=expected), []
    for message in summaries:
        if isinstance(message, Contrast) and message.conditions[0] in final.names:
            continue
        if isinstance(message, Quality | Template) and message.condition in final.names:
            rows = np.flatnonzero(
                final.used & (final.conditions == final.names.index(message.condition))
            )
            fields = allowing_for_stamps(found.fields[message.condition], timing_sd)
            if rows.size and isinstance(message, Quality):
                fields = {name: {} for name in _OF_THE_FIT} | fields | _variances(final, rows)
                message = msgspec.structs.replace(message, **fields)
            elif rows.size and isinstance(message, Template) and "realigned" in message.arrays:
                message = _with_averages(message, final, rows, fields)
        revised.append(message)
    return revised + found.contrasts


def _variances(final: Final, rows: Array) -> dict[str, Any]:
    before, after = final.estimator._tavs(final.trials._only(np.isin(final.rows, rows)))
    spreads = final.estimates.shifts[rows].std(axis=0) / final.layout.rate
    names = [window.name for window in final.layout.windows]
    fields: dict[str, Any] = {"tav_before": before, "tav_after": after, "dtav": before - after}
    return fields | {"jitter_sd": dict(zip(names, spreads.tolist(), strict=True))}


def _with_averages(
    template: Template, final: Final, rows: Array, fields: dict[str, Any]
) -> Template:
    """Put a condition's averages and single trials, from their baseline on, into its template."""
    layout, lead, aligned = final.layout, final.layout.lead, fields["verdict"] == "aligned"
    length, channels = lead + layout.length, list(final.series.channels)
    shifts = final.estimates.shifts - final.estimates.shifts[rows].mean(axis=0)
    weights = final.cleanness + 1e-12
    share = weights / weights[rows].sum()
    named = next(iter(fields.get("peak_channel", {}).values()), template.trace_channel)
    channel = channels.index(named) if named in channels else 0
    shown = rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_TRACES)).round().astype(int)]
    plain = np.zeros((length, len(channels)), np.float32)
    moved, traces, several = np.zeros_like(plain), [], len(layout.windows) > 1
    parts = np.zeros((len(layout.windows), *plain.shape), np.float32)
    if several:
        parts[:, lead:] = _components(final, np.intersect1d(rows, final.rows), aligned * shifts)
    for some, whole in final.epochs(rows):
        whole -= final.levels(whole)[:, None]
        plain += whole.sum(axis=0) / len(rows)
        traces.append(whole[np.isin(some, shown), final.start :, channel])
        if several:  # each is put at its mean latency, and the rest stays locked to the marker
            moved += weighted_sum(
                share[some], ongoing_activity(whole, parts, aligned * shifts[some], None)
            )
        else:
            moved += aligned_sum(whole, aligned * shifts[some, 0], share[some], 0, length)
    moved += parts.sum(axis=0)
    parts = parts[:, lead:] if several else moved[None, lead:]
    arrays = {
        "times": layout.times[layout.extent],
        "session_realigned": parts[:, layout.extent].mT,
        "average": plain[lead:][layout.extent].T,
        "trace_times": (layout.first - lead + np.arange(final.start, length)) / layout.rate,
        "epoch_average": plain[final.start :].T,
        "epoch_realigned": moved[final.start :].T,
        "traces": np.concatenate(traces),
        "trace_trials": np.array([final.kept[row].trial for row in shown], float),
        "shifts": shifts[shown] / layout.rate,
    }
    if template.arrays["times"].shape != arrays["times"].shape or len(parts) != len(
        template.windows
    ):
        return template  # the components were discovered only now, and `realigned` lacks them
    nave = {"average": len(rows), "session_realigned": round(1 / float(share[rows] @ share[rows]))}
    return msgspec.structs.replace(
        template, arrays=template.arrays | arrays, nave=template.nave | nave, trace_channel=named
    )


def _components(final: Final, rows: Array, shifts: Array) -> Array:
    """Return each component's waveform with the others taken out, (components, time, channels)."""
    whole = np.concatenate([samples for _, samples in final.epochs(rows)])
    epochs = (whole - final.levels(whole)[:, None])[:, final.layout.lead :]
    return component_waveforms(
        epochs, final.cleanness[rows] + 1e-12, final.layout, shifts[rows], None
    )
