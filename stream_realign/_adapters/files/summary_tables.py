"""The tables of a whole session: its conditions, contrasts, onsets, scores and detections."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from stream_realign._adapters.files.trial_table import tsv_line, tsv_sidecar
from stream_realign._channels import unit_name
from stream_realign.messages import (
    Contrast,
    Detection,
    Message,
    Network,
    Quality,
    Score,
    Template,
    Trial,
)
from stream_realign.messages._summaries import responds

TOPICS = ("trial", "quality", "contrast", "network", "score", "detection")
_NONE = (None, None)


def _with_interval(name: str, text: str, unit: str | None) -> dict[str, tuple[str, str | None]]:
    return {
        name: (text, unit),
        f"{name}_low": (f"The lower end of the 90 % interval of {name}", unit),
        f"{name}_high": (f"The upper end of the 90 % interval of {name}", unit),
    }


COLUMNS: dict[str, dict[str, tuple[str, str | None]]] = {
    "summary": {
        "condition": ("The condition", None),
        "component": ("The component", None),
        "trials": ("The trials that were not rejected, since any reset", None),
        "rejected": ("The trials that were rejected", None),
        "response": ("Whether there is a response: present, not_found or calibrating", None),
        "verdict": ("Whether realigning helps: aligned, no_gain or calibrating", None),
        "p_value": ("The verdict's p-value", None),
        **_with_interval("peak", "The mean latency; n/a if no response was found", "s"),
        **_with_interval("jitter", "The SD of the true latency; n/a likewise", "s"),
        **_with_interval("auc", "The classifier's area under the ROC curve", None),
        "onset_channels": ("The number of channels with task-related broadband activity", None),
        "channel": ("The channel on which the peak is read", None),
        "amplitude": ("The peak's size there, from the baseline, realigned if that helps", None),
        "plain_peak": ("The time of that peak in the marker-locked average", "s"),
        "plain_amplitude": ("Its size in that average", None),
        "unit": ("The unit of the amplitudes", None),
        "area_latency": ("The time that halves that average's area of the peak's polarity", "s"),
        "mean_amplitude": ("That average's mean in the window", None),
    },
    "contrasts": {
        "first": ("The first condition", None),
        "second": ("The second condition", None),
        "component": ("The component", None),
        **_with_interval("difference", "The second's mean latency less the first's", "s"),
        "p_value": ("The p-value of no difference", None),
        "trials_first": ("The trials of the first condition", None),
        "trials_second": ("The trials of the second condition", None),
        "response": ("present if both conditions have a response; otherwise do not compare", None),
    },
    "onsets": {
        "condition": ("The condition", None),
        "channel": ("A channel with task-related broadband activity", None),
        **_with_interval("mean_onset", "The mean onset, from the marker", "s"),
        "median_onset": ("The median of the single-trial onsets", "s"),
        "jitter": ("The SD of the true onset", "s"),
        "rank_first": ("The earliest place in the order of onsets that the intervals allow", None),
        "rank_last": ("The latest such place", None),
        "single_trials": ("Whether single-trial onsets carry information, or only the mean", None),
        "task_hit_rate": ("The share of trials that cross the threshold in the task window", None),
        "baseline_hit_rate": ("The share of trials that cross it in the baseline", None),
    },
    "detector": {
        "condition": ("The condition", None),
        "false_alarms": ("What `detect.false_alarms` allows in a minute of rest", None),
        "hits": ("The share of held-out responses that are then found within 150 ms", None),
        "timing_sd": ("The SD of those detections about the responses", "s"),
        "plain_hits": ("The same share with the marker-locked average as the template", None),
        "plain_timing_sd": ("The same SD with that template", "s"),
        "delay": ("The median time from a hit's main peak until it is decided", "s"),
        "plain_delay": ("The same delay with the marker-locked average", "s"),
    },
    "detections": {
        "onset": ("The response's main peak, from the first sample", "s"),
        "duration": ("Always 0", "s"),
        "trial_type": ("The likeliest condition", None),
        "score": ("The matched filter's score, in units of the noise", None),
        "decided": ("The last sample that the decision needed, from the first sample", "s"),
        "probability": ("The probability that the response is of that condition", None),
    },
    "scores": {
        "onset": ("The marker, from the first sample", "s"),
        "duration": ("Always 0", "s"),
        "trial_type": ("The condition; n/a if the marker's class is not known", None),
        "marker": ("The marker's label", None),
        "time": ("The marker, on the clock of the messages", "s"),
        "log_likelihood_ratio": ("Target over other, before the marker was learned", None),
        "latency": ("The response's latency, if this was a target", "s"),
    },
}


def summary_tables(
    messages: Iterable[Message], start: float, detects: bool = False
) -> Iterator[tuple[str, bytes]]:
    """Yield the name and content of each table that has a row, and of its sidecar."""
    counts: dict[str, list[int]] = {}  # kept, rejected
    qualities: dict[str, Quality] = {}
    networks: dict[str, Network] = {}
    contrasts: dict[tuple[str, ...], Contrast] = {}
    units: dict[str, str] = {}
    scores, forecasts = [], {}
    detections = []
    for m in messages:
        match m:
            case Trial(counted=True):
                counts.setdefault(m.condition, [0, 0])[m.status == "rejected"] += 1
            case Template():
                units |= zip(m.channels, m.channel_units, strict=True)
                forecasts[m.condition] = (
                    m.arrays["detector"].tolist() if "detector" in m.arrays else []
                )
            case Quality():
                if not m.trials and m.condition in qualities and qualities[m.condition].trials:
                    counts[m.condition] = [0, 0]  # it was reset
                qualities[m.condition] = m
            case Network() if m.trials:
                networks[m.condition] = m
            case Network():  # it was withdrawn, or is a loaded model's
                networks.pop(m.condition, None)
            case Contrast():
                contrasts[*m.conditions, m.component] = m
            case Score():
                scores.append(m)
            case Detection():
                detections.append(m)
    tables = {
        "summary": [
            row
            for name in sorted(counts)
            for row in _summary(name, counts[name], qualities.get(name), networks.get(name), units)
        ],
        "contrasts": [_contrast(contrast, qualities) for contrast in contrasts.values()],
        "onsets": [row for network in networks.values() for row in _onsets(network)],
        "detector": [
            [name, *_forecast(row)] for name in sorted(forecasts) for row in forecasts[name]
        ],
        "scores": [
            [s.time - start, 0, s.condition, s.marker, s.time, s.log_likelihood_ratio, s.latency]
            for s in sorted(scores, key=lambda score: score.time)
        ],
    }
    for name, rows in tables.items():
        if rows:
            yield from _files(name, rows)
    if detects:
        yield from detection_table(detections, start)


def detection_table(found: list[Detection], start: float) -> list[tuple[str, bytes]]:
    """Return the name and content of the table of detections, and of its sidecar."""
    rows = []
    for each in found:
        decided = None if each.decided is None else each.decided - start
        probability = each.probabilities.get(each.condition)
        rows.append([each.time - start, 0, each.condition, each.score, decided, probability])
    return _files("detections", rows)


def _files(name: str, rows: list[Any]) -> list[tuple[str, bytes]]:
    table = b"".join(map(tsv_line, [COLUMNS[name], *rows]))
    return [(f"{name}.tsv", table), (f"{name}.json", tsv_sidecar(COLUMNS[name]))]


def _forecast(row: list[float]) -> list[str | None]:
    """A forecast of format 3 has no delays."""
    cells = [None if math.isnan(value) else f"{value:.3g}" for value in row]
    return cells + [None] * (len(COLUMNS["detector"]) - 1 - len(cells))


def _figure(value: float | None) -> str | None:
    """Six decimals would write a small p-value, or an amplitude in tesla, as 0."""
    return None if value is None else f"{value:.4g}"


def _summary(
    name: str,
    counts: list[int],
    quality: Quality | None,
    network: Network | None,
    units: dict[str, str],
) -> Iterator[list[Any]]:
    q = quality or Quality(condition=name, trials=0, method="")
    response = "present" if responds(q) else q.response
    verdicts = [response, q.verdict, _figure(q.p_value)] if quality else [None] * 3
    for component in list(q.jitter_sd | q.peak) or [""]:
        timing = [q.peak.get(component), *q.peak_interval.get(component, _NONE)]
        timing += [q.jitter.get(component), *q.jitter_interval.get(component, _NONE)]
        row = [name, component or None, *counts, *verdicts]
        row += timing if responds(q) else [None] * len(timing)
        row += [q.auc, *(q.auc_interval or _NONE), len(network.channels) if network else None]
        channel = (q.area_channel | q.peak_channel).get(component)
        unit = units.get(channel or "")
        size, plain = (_figure(each.get(component)) for each in (q.amplitude, q.plain_amplitude))
        yield [
            *row,
            channel,
            size,
            q.plain_peak.get(component),
            plain,
            unit_name(unit or "") or None,
            q.area_latency.get(component),
            _figure(q.mean_amplitude.get(component)),
        ]


def _contrast(c: Contrast, qualities: dict[str, Quality]) -> list[Any]:
    both = all(responds(qualities.get(name)) for name in c.conditions)
    found = [c.difference, *(c.interval or _NONE), _figure(c.p_value)]
    return [*c.conditions, c.component, *found, *c.trials, "present" if both else "not_found"]


def _onsets(network: Network) -> Iterator[list[Any]]:
    for name, c in network.channels.items():
        timing = [c.mean_onset, *(c.mean_onset_interval or _NONE), c.median_onset, c.jitter]
        rest = [*(c.rank or _NONE), c.single_trials, c.task_hit_rate, c.baseline_hit_rate]
        yield [network.condition, name, *timing, *rest]
