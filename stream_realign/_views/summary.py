"""What monitor and report lead with: a table of figures, a sentence each, and the explanations."""

from stream_realign._views import findings, markup
from stream_realign._views.session_view import ConditionView, SessionView
from stream_realign._views.text import counted, is_fine, ms, size, with_interval
from stream_realign.messages import Quality

_TIMING = ["latency", "jitter (SD)", "amplitude", "area latency", "mean amplitude"]
_LEGEND = (
    "Brackets are 90 % intervals. The last two figures are the plain average's, in the window: the "
    "time that halves the area of the peak's polarity, and the mean."
)
_LISTED = 8  # markers, or channels that were left out


def lead(view: SessionView) -> str:
    """Return the table, and a line for whatever concerns several conditions."""
    is_timed = any(each.quality for each in view.conditions.values())
    rows = []
    for name, condition in view.conditions.items():
        found = findings.of_condition(condition)
        says = markup.Safe(" ".join(markup.headline(f.tone, f.headline) for f in found))
        kept = condition.counts.total() - condition.counts["rejected"]
        trials = f"{kept} of {condition.counts.total()}" if condition.counts["rejected"] else kept
        components = list(condition.template.windows) if condition.template else []
        for place, component in enumerate(components or [""]):
            title = f"{name}, {component}" if len(components) > 1 else name
            timing = _timing(condition, component) * is_timed
            rows.append([title, trials, *timing, "" if place else says])
    table = markup.table(["condition", "trials", *_TIMING * is_timed, "finding"], rows)
    together = [markup.headline(f.tone, f.headline) for f in findings.of_session(view)]
    return table * bool(rows) + "".join(f"<p>{line}</p>" for line in together)


def warnings(view: SessionView, alarm: str = "") -> str:
    """Return each warning by its first sentence. `explanations` has the whole."""
    first_sentences = [each.split(". ")[0] for each in (alarm, *view.warnings) if each]
    return "".join(markup.box("open", "Warning", _capitalised(each)) for each in first_sentences)


def explanations(view: SessionView) -> str:
    is_timed = any(each.quality for each in view.conditions.values())
    parts = [markup.caption(_LEGEND)] * is_timed
    for name, condition in view.conditions.items():
        prefix = f"{name}: " * (len(view.conditions) > 1)
        for found in findings.of_condition(condition):
            parts.append(markup.explained(prefix + found.headline, found.detail))
    parts += [markup.explained(f.headline, f.detail) for f in findings.of_session(view)]
    if pairs := findings.by_own_peaks(view):
        header = ["component", "first", "second", "second minus first", "p"]
        rows = [
            [
                c.component,
                *c.conditions,
                with_interval(c.difference, c.interval),
                f"{c.p_value:.2g}",
            ]
            for c in pairs
        ]
        parts.append(markup.table(header, rows))
    parts += [markup.explained("Warning", _capitalised(w)) for w in view.warnings if ". " in w]
    return "".join(parts)


def channels(view: SessionView) -> str:
    left_out = view.status.left_out if view.status else {}
    if not view.channels:
        return ""
    line = f"{counted(len(view.channels), 'channel')} used"
    line += f"; left out: {some(list(left_out))}" if left_out else ""
    reasons = [(name, markup.prose(why)) for name, why in left_out.items()]
    table = markup.table(["left out", "why"], reasons) * bool(reasons)
    return markup.folded(line, markup.paragraph(f"Used: {', '.join(view.channels)}") + table)


def some(names: list[str]) -> str:
    more = len(names) - _LISTED
    return ", ".join(names[:_LISTED]) + (f" and {more} more" if more > 0 else "")


def _timing(view: ConditionView, name: str) -> list[str]:
    quality = view.quality or Quality(condition=view.name, trials=0, method="")
    fine = is_fine(view.template, name)

    def on_its_channel(value: float | None, channel: str | None) -> str:
        if value is None or not (view.template and channel in view.template.channels):
            return ""
        unit = view.template.channel_units[view.template.channels.index(channel)]
        return size(value, unit)

    latency = jitter = ""
    if view.responds and name in quality.peak:
        latency = with_interval(quality.peak[name], quality.peak_interval.get(name), fine)
    if view.responds and name in quality.jitter:
        jitter = with_interval(quality.jitter[name], quality.jitter_interval.get(name), fine)
    channel = quality.peak_channel.get(name)
    amplitude = on_its_channel(quality.amplitude.get(name), channel)
    return [
        latency,
        jitter,
        amplitude and f"{amplitude} on {channel}",
        ms(quality.area_latency[name], fine) if name in quality.area_latency else "",
        on_its_channel(quality.mean_amplitude.get(name), quality.area_channel.get(name)),
    ]


def _capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]
