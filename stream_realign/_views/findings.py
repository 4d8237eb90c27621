"""What a session has shown, in whole sentences. Nothing here is escaped."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from stream_realign._latency.description import TIMED_APART
from stream_realign._latency.population import between_peaks
from stream_realign._latency.timing import BY_STAMPS
from stream_realign._signal.spread import Interval
from stream_realign._views.averages import averages_of
from stream_realign._views.response_times import correlations
from stream_realign._views.session_view import ConditionView, SessionView
from stream_realign._views.text import Tone, counted, is_fine, ms, ms_range, p_value, size
from stream_realign.messages import Contrast, Network, NetworkChannel, Quality, Template
from stream_realign.messages._summaries import responds

_MEMORY = 200  # trials in a template, by default
_MARKED = 1 / 30  # of the window: the jitter that blurs a response, 20 ms for a P3's
_APART = 0.1  # of the window: by which the plain average's latency may differ from ours
_FEW_PAIRS = 3  # comparisons that get a sentence each
_FEW = 20  # trials, in which a response may well be missed
_FEW_REJECTED = 3
_UNLIKE = "Their waveforms differ, so these peaks may not be the same component."
_OWN_PEAKS = (
    "Each is timed by its own peak, and the interval has both errors. Naming the pair in "
    "`align.contrasts` times them by one template, which is more precise if they are alike."
)
_SHOWN = 0.0005  # seconds of uncertainty in the time stamps
_STEADY = 0.01  # seconds of jitter in an onset
_UNSURE = 0.1  # seconds: the width of a mean latency's interval that calls for advice
_ENOUGH = 0.1  # the share of a template's power that may be noise


@dataclass(frozen=True)
class Finding:
    """A verdict: a few words, and then what they mean."""

    tone: Tone
    headline: str
    detail: str


def of_condition(view: ConditionView) -> list[Finding]:
    """Answer "is there a response, when is it, and have I enough trials?" for one condition."""
    rejected, total = view.counts["rejected"], view.counts.total()
    found = []
    if mostly_rejected(view):
        reason, count = view.reasons.most_common(1)[0] if view.reasons else ("none is given", 0)
        headline = f"{rejected} of {total} trials were rejected"
        detail = f"The commonest reason, in {count}, is that {reason.removeprefix('artefact: ')}."
        found = [
            Finding("bad", headline if rejected < total else "Every trial was rejected", detail)
        ]
    found += [_alignment(view, view.quality, bool(found))] if view.quality else []
    found += _against_the_plain_average(view) + _against_response_time(view)
    found += [_onsets(view.network)] if view.network else []
    if view.quality and (share := round(view.quality.model_weight, 2)):
        detail = "The rest comes from this session's trials, whose share grows as they are learned."
        headline = f"The loaded calibration is {share:.0%} of the template"
        found.append(Finding("note", headline, detail if share < 1 else "None of it is today's."))
    if view.was_reset and view.quality:
        since = counted(view.quality.trials, "trial")
        found.append(Finding("note", "It was reset", f"The results are of the {since} since then."))
    return found or [Finding("open", "Calibrating", "Too few trials to say anything yet.")]


def mostly_rejected(view: ConditionView) -> bool:
    rejected = view.counts["rejected"]
    total = view.counts.total()
    return 2 * rejected > total and (rejected == total or rejected >= _FEW_REJECTED)


def trials_needed(view: ConditionView) -> int | None:
    """Return about how many trials in all the calibration needs; 0 if it has enough."""
    if not view.quality or (share := view.quality.noise_share) is None:
        return None
    if share <= _ENOUGH:
        return 0
    held = min(view.learned, _MEMORY)
    return math.ceil(held * share / (1 - share) * (1 - _ENOUGH) / _ENOUGH / 10) * 10


def of_session(view: SessionView) -> list[Finding]:
    """Return what concerns several conditions: contrasts, or their lack, and the classifier."""
    found = [_contrast(contrast, view) for contrast in view.contrasts.values()]
    if (classified := view.classified) and classified.quality:
        found.append(_classifier(classified.quality, bool(view.status and view.status.frozen)))
    if view.status and (sd := view.status.timing_sd or 0) >= _SHOWN:
        detail = (
            "This is the SD of the error in the markers' places among the samples during the "
            "session. The final analysis uses all stamps, and its jitter allows for the error that "
            "is left. The link's shortest delay is part of every latency."
        )
        found.append(Finding("note", f"The time stamps are uncertain by {ms(sd, True)}", detail))
    return found + _between_own_peaks(view)


def in_brief(view: SessionView) -> list[str]:
    """Return a line for each condition and contrast, for a list of many sessions."""
    lines = []
    for name, each in view.conditions.items():
        peaks = each.quality.peak if each.quality and each.responds else {}
        parts = [f"{name}, {counted(each.counts.total(), 'trial')}"]
        parts += [finding.headline for finding in of_condition(each)]
        parts += [f"Mean latency of {component} {ms(time)}" for component, time in peaks.items()]
        lines.append(". ".join(parts))
    return lines + [finding.headline for finding in of_session(view)]


def _onsets(network: Network) -> Finding:
    if not network.channels:
        return Finding(
            "bad",
            "No task-related channel",
            "No channel's broadband activity can be told from noise. That is as it should be for a "
            "control condition. Otherwise check the markers, the band and the task window.",
        )
    channels = network.channels
    headline = counted(len(channels), "task-related channel")
    detail = f"Broadband activity follows the marker, over {network.trials} trials. "
    means = {name: c.mean_onset for name, c in channels.items() if c.mean_onset is not None}
    if not means:
        name = min(channels, key=lambda name: channels[name].median_onset)
        detail += f"The earliest median onset is {ms(channels[name].median_onset)}, on {name}."
        return Finding("good", headline, detail)
    name = min(means, key=means.__getitem__)
    interval, rivals = channels[name].mean_onset_interval, _may_be_first(network) - 1
    detail += f"The {'earliest ' * (len(channels) > 1)}mean onset is {ms(means[name])}"
    detail += f" (90 % interval {ms_range(interval)})" if interval else ""
    detail += f", on {name}"
    detail += f", but {counted(rivals, 'other channel')} may be as early." if rivals > 0 else "."
    if network.reference == "none":
        detail += " No common reference was subtracted."
    timed = sum(channel.single_trials for channel in channels.values())
    if not timed and all(map(is_steady, channels.values())):
        detail += " The onsets hardly vary, so single trials add nothing to the mean onsets."
        return Finding("good", f"{headline}, with no jitter worth removing", detail)
    if not timed:
        detail += " The onsets of single trials carry no information: use the mean onsets."
        return Finding("open", f"{headline}, but only the average can be timed", detail)
    which = "every one" if timed == len(channels) else f"{timed} of them; use the others' means"
    return Finding("good", headline, f"{detail} Single trials can be timed on {which}.")


def is_steady(channel: NetworkChannel) -> bool:
    """Return whether a response shows in most trials, and at nearly the same time in each."""
    clear = channel.task_hit_rate - channel.baseline_hit_rate > 0.5
    return clear and channel.jitter is not None and channel.jitter < _STEADY


def _may_be_first(network: Network) -> int:
    return sum(bool(c.rank and c.rank[0] == 1) for c in network.channels.values())


def _alignment(view: ConditionView, quality: Quality, few_kept: bool) -> Finding:
    if not quality.timed:
        detail = (
            "These markers are the targets' neighbours. Their average is drawn with the other "
            "conditions', and their responses are taken out of the targets' trials."
        )
        return Finding("note", "Not timed", detail)
    test = p_value(quality.p_value)
    timing = _timing(view, quality)
    peakless = [w.split(" has no latency")[0] for w in quality.warnings if " has no latency" in w]
    if peakless and not quality.peak:
        helps = f" Realigning the trials helps ({test})." * (quality.verdict == "aligned")
        return Finding(
            "open",
            "A response, but no peak to give a latency for",
            f"A warning says why {' and '.join(peakless)} has none. Single trials' "
            f"latencies can be compared with each other only.{helps}",
        )
    if quality.verdict == "aligned":
        detail = f"{timing} Realigning the trials helps ({test}). {_enough(view)}"
        return Finding("good", "Aligned", detail.strip())
    if quality.response == "not_found" and (few_kept or quality.trials < _FEW):
        return Finding(
            "open",
            f"No response found in {counted(quality.trials, 'trial')}",
            "That is too few to rule one out, but these latencies cannot be told from noise. "
            + ("See why the others were rejected." if few_kept else "Record more trials."),
        )
    if quality.response == "not_found":
        return Finding(
            "bad",
            "No response found: these latencies cannot be told from noise",
            "That is as it should be for a control or non-target condition. Otherwise check the "
            "markers, the window and the electrodes, or record more trials.",
        )
    if quality.verdict == "calibrating":
        found = "There is a response. " * (quality.response == "present")
        detail = f"{counted(quality.trials, 'trial')} so far: too few to say if realigning helps."
        return Finding("open", "Calibrating", found + detail)
    if quality.response == "present":
        return _not_aligned(view, quality, timing)
    return Finding(
        "bad",
        "No gain: these latencies cannot be told from noise",
        f"Realigning has not been shown to help ({test}). Either there is only noise, or the "
        "response is too weak or too steady to realign. Use the plain average.",
    )


def _not_aligned(view: ConditionView, quality: Quality, timing: str) -> Finding:
    """Say what is known of the jitter of a response that is there."""
    widths = _widths(view.template)
    intervals = [np.array(i) / widths.get(name, 0.6) for name, i in quality.jitter_interval.items()]
    unproven = f"Realigning has not been shown to help ({p_value(quality.p_value)})"
    if quality.p_value is not None and quality.p_value < 0.01:
        unproven = "The estimates remove too little of it to be worth realigning"
    if any(warning.startswith(BY_STAMPS) for warning in quality.warnings):
        advice = "The estimates vary, but the signal's time stamps are as uncertain as that."
        headline = "A response, but the time stamps could explain its jitter"
        return Finding("open", headline, f"{timing} {advice}")
    if any(low > _MARKED for low, _ in intervals):
        return Finding(
            "open",
            "A response, but its single trials cannot be timed yet",
            f"{timing} {unproven}, though more trials may change that. Use the average as it is.",
        )
    if any(high > _MARKED for _, high in intervals):
        return Finding(
            "open",
            "A response, but these trials cannot tell how much its latency varies",
            f"{timing} {unproven}. Use the average as it is.",
        )
    detail = f"{timing} {unproven}. Use the average as it is. {_enough(view)}"
    detail = timing if quality.peak and not intervals else detail.strip()
    return Finding("good", "A response, with no jitter worth removing", detail)


def _widths(template: Template | None) -> dict[str, float]:
    return {name: high - low for name, (low, high) in template.windows.items()} if template else {}


def _timing(view: ConditionView, quality: Quality) -> str:
    """Give the mean latency and the jitter. A folder of the first release has neither."""
    sentences, averages = [], averages_of(view)
    for name, peak in quality.peak.items():
        fine = is_fine(view.template, name)
        words = f"The mean latency of {name} is {ms(peak, fine)}"
        if interval := quality.peak_interval.get(name):
            words += f" (90 % interval {ms_range(interval, fine)})"
        if name in quality.jitter:
            jitter = ms(quality.jitter[name], fine)
            words += f", and its jitter, the SD from trial to trial, is {jitter}"
        if interval := quality.jitter_interval.get(name):
            words += f" ({ms_range(interval, fine)})"
        sentences.append(f"{words}.")
        sentences += _what_moves(view, name, fine)
        if (channel := quality.peak_channel.get(name)) and view.template:
            unit = view.template.channel_units[view.template.channels.index(channel)]
            amplitude = quality.amplitude[name]
            sentences.append(f"The peak is {size(amplitude, unit)} on {channel}.")
            if name in quality.plain_peak:
                plain = (
                    size(quality.plain_amplitude[name], unit),
                    ms(quality.plain_peak[name], fine),
                )
                sentences.append("In the plain average it is {} at {}.".format(*plain))
            sentences += _absences(view, name)
        elif averages and name in averages.peaks:
            sentences.append(f"The peak is {averages.extreme(name)}.")
    if any(high - low > _UNSURE for low, high in quality.peak_interval.values()):
        sentences.append(
            "The interval is wide, as it is when several peaks are alike in size: "
            "`polarity` and `channel` in the component name the one that you mean."
        )
    spreads = ", ".join(f"{name} {ms(sd)}" for name, sd in quality.jitter_sd.items())
    return " ".join(sentences) or (spreads and f"The SD of the estimated latencies is: {spreads}.")


def _what_moves(view: ConditionView, name: str, fine: bool) -> list[str]:
    template = view.template
    if not (
        template and view.quality and name in view.quality.jitter and "locked" in template.arrays
    ):
        return []
    if name not in template.moving:
        return ["The whole window is timed as one wave."]
    start, end = template.moving[name]
    low, high = template.windows[name]
    sides = ["before"] * (start > low) + ["after"] * (end < high)
    return [
        f"Only the wave from {ms_range((start, end), fine)} is timed and moved. What comes "
        f"{' and '.join(sides)} it is a part of its own, and stays locked to the marker."
    ]


def _absences(view: ConditionView, name: str) -> list[str]:
    finals = [view.finals.get(trial.trial, {}).get(name) for trial in view.trials]
    absent = [e.p_response < 0.5 for e in finals if e and e.p_response is not None]
    if 5 * sum(absent) <= len(absent):
        return []
    count = f"{sum(absent)} of {len(absent)} trials seem to have none, and count in the averages."
    blinks = "Blinks that follow the marker look like this too, so look at the single trials."
    return [count, blinks] if 3 * sum(absent) > len(absent) else [count]


def _enough(view: ConditionView) -> str:
    if (needed := trials_needed(view)) is None or not view.quality:
        return ""
    share = max(view.quality.noise_share or 0.0, 0.01)
    if not needed:
        return f"Enough trials: noise is about {share:.0%} of the template's power."
    memory = ", if `align.memory` holds that many" * (needed > _MEMORY)
    return (
        f"Noise is about {share:.0%} of the power of the template, which has learned "
        f"{view.learned} trials; some {needed} in all would make it {_ENOUGH:.0%}{memory}."
    )


def _against_the_plain_average(view: ConditionView) -> list[Finding]:
    if not (view.quality and view.responds):
        return []
    found = []
    for name, area in view.quality.area_latency.items():
        low, high = view.quality.peak_interval.get(name, (-math.inf, math.inf))
        slack = _APART * _widths(view.template).get(name, 0.0)
        if not low - slack <= area <= high + slack:
            apart = area - view.quality.peak[name]
            side = "later" if apart > 0 else "earlier"
            detail = (
                f"The area counts every wave of that polarity in the window of {name}, and our "
                "latency is that of one peak. Look at the average, and see which you mean."
            )
            fine = is_fine(view.template, name)
            headline = f"The plain average's area latency is {ms(abs(apart), fine)} {side}"
            found.append(Finding("note", headline, detail))
    return found


def _against_response_time(view: ConditionView) -> list[Finding]:
    found = []
    for name, each in correlations(view).items() if view.responds else ():
        figures = f"r = {each.value:.2f}, {each.low:.2f} to {each.high:.2f}"
        headline = f"No clear relation of {name} to response time ({figures})"
        if each.low > 0 or each.high < 0:
            speed = "slower" if each.value > 0 else "faster"
            headline = f"A later {name} goes with a {speed} response ({figures})"
        detail = "This is Spearman's correlation across trials, with its 90 % interval. "
        detail += "Errors in the latencies make it smaller than the true one."
        found.append(Finding("note", headline, detail))
    return found


def _contrast(contrast: Contrast, view: SessionView, by_peaks: bool = False) -> Finding:
    (first, second), name = contrast.conditions, contrast.component
    counts = f"{contrast.trials[0]} trials of {first} and {contrast.trials[1]} of {second}"
    qualities = {c: v.quality for c in contrast.conditions if (v := view.conditions.get(c))}
    silent = [c for c, q in qualities.items() if q and q.response == "not_found"]
    if silent and (contrast.difference is not None or min(contrast.trials) > 2):
        headline = f"{name} cannot be compared: no response was found in {' or '.join(silent)}"
        return Finding("bad", headline, f"There are {counts}.")
    both_respond = all(map(responds, qualities.values()))
    if contrast.difference is None and both_respond and min(contrast.trials) > 2:
        detail = "One of them has no peak in the window."
        return Finding("open", f"{name} cannot be compared between {first} and {second}", detail)
    if contrast.difference is None or contrast.interval is None:
        return Finding("open", f"{second} against {first}: too few trials", f"There are {counts}.")
    apart = f"{ms(abs(contrast.difference))} {'later' if contrast.difference >= 0 else 'earlier'}"
    detail = (
        f"The difference, {second} minus {first}, is {ms(contrast.difference)} (90 % "
        f"interval {ms_range(contrast.interval)}, {p_value(contrast.p_value)}), from {counts}. "
    )
    unlike = any(TIMED_APART in w for q in qualities.values() if q for w in q.warnings)
    shared = "The two share one template, so the error of its peak cancels."
    detail += _UNLIKE if unlike else _OWN_PEAKS if by_peaks else shared
    if contrast.p_value is not None and contrast.p_value < 0.05:
        return Finding(
            "open" if unlike else "note", f"{name} is {apart} in {second} than in {first}", detail
        )
    return Finding("note", f"No clear difference in {name} between {first} and {second}", detail)


def by_own_peaks(view: SessionView) -> list[Contrast]:
    """Compare every two conditions that have a peak, and are not a contrast already."""
    timed = {
        n: each.quality for n, each in view.conditions.items() if each.quality and each.responds
    }
    compared = {(frozenset(key[:2]), key[2]) for key in view.contrasts}
    found = []
    for (first, one), (second, other) in itertools.combinations(timed.items(), 2):
        for name in one.peak_interval.keys() & other.peak_interval.keys():
            if (frozenset((first, second)), name) in compared:
                continue
            peaks = (Interval(each.peak[name], *each.peak_interval[name]) for each in (one, other))
            (value, low, high), p = between_peaks(*peaks)
            contrast = Contrast(
                conditions=(first, second),
                component=name,
                difference=value,
                interval=(low, high),
                p_value=p,
                trials=(one.trials, other.trials),
            )
            found.append(contrast)
    return sorted(found, key=lambda contrast: contrast.component)


def _between_own_peaks(view: SessionView) -> list[Finding]:
    pairs = by_own_peaks(view)
    if len(pairs) <= _FEW_PAIRS:
        return [_contrast(each, view, by_peaks=True) for each in pairs]
    differing = sum((each.p_value or 1) < 0.05 / len(pairs) for each in pairs)
    headline = f"{differing} of {len(pairs)} pairs of conditions differ in latency"
    detail = f"That count is at the 5 % level, corrected by Bonferroni's rule. {_OWN_PEAKS}"
    return [Finding("note", headline, detail)]


def _classifier(quality: Quality, frozen: bool) -> Finding:
    interval = quality.auc_interval
    detail = "AUC is how often a target scores above a non-target: 0.5 is chance and 1 is perfect."
    if interval:
        detail += f" Its 90 % interval is {interval[0]:.2f} to {interval[1]:.2f}."
    headline = f"Classifier AUC {quality.auc:.2f}"
    if interval and interval[0] <= 0.5:
        advice = "If it stays so, check the markers, the electrodes and the participant's task."
        advice = "Learning is frozen, so first try without that. " * frozen + advice
        tone: Tone = "bad" if quality.auc_settled else "open"
        return Finding(tone, f"{headline}: not yet better than chance", f"{detail} {advice}")
    if frozen:
        return Finding("note", f"{headline}, with learning frozen", detail)
    if quality.auc_settled:
        advice = "More trials are expected to add little."
        return Finding("good", f"{headline}: calibration is long enough", f"{detail} {advice}")
    return Finding("open", f"{headline}: more calibration may raise it", detail)
