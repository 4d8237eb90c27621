"""group.html: the grand averages, each session's latency and jitter, and the contrasts."""

from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

from bokeh.embed import file_html
from bokeh.layouts import column, row
from bokeh.resources import INLINE

from stream_realign._adapters.files.epoch_log import was_told_a_prior
from stream_realign._adapters.files.session_log import read_about
from stream_realign._core.model_file import replacing
from stream_realign._errors import UserError
from stream_realign._views import markup, plotting
from stream_realign._views.group_results import GrandAverage, Mean, Member
from stream_realign._views.methods_text import EXPECTED
from stream_realign._views.report import read_view
from stream_realign._views.text import counted, ms, ms_range, p_value, size
from stream_realign._views.waveform_figures import GrandWaveforms
from stream_realign.messages import Contrast, Quality
from stream_realign.messages._summaries import responds

_WIDE: dict[str, Any] = {"sizing_mode": "stretch_width"}
_LeftOut = list[tuple[str, str, str]]  # a session, what it is left out of, and why
_Estimate = tuple[float, tuple[float, float] | None]


def write_group_report(out: Path, folders: dict[str, Path], problems: dict[str, str]) -> Path:
    """Write the page, which needs no other file and no network."""
    conditions: dict[str, dict[str, Member]] = defaultdict(dict)
    contrasts: dict[tuple[str, str, str], dict[str, Contrast]] = defaultdict(dict)
    left_out: _LeftOut = []
    warnings: list[tuple[str, str]] = []
    models: set[str] = set()
    for name, folder in folders.items():
        try:
            view, about = read_view(folder), read_about(folder)
        except (UserError, OSError) as error:
            left_out.append((name, "everything", problems.get(name) or str(error)))
            continue
        models.update([about.model] if about.model else [])
        left_out += [(name, "a part of it", problems[name])] if problems.get(name) else []
        warnings += [(name, warning) for warning in view.warnings]
        for condition, each in view.conditions.items():
            conditions[condition][name] = Member.of(each)
        for contrast in view.contrasts.values():
            contrasts[*contrast.conditions, contrast.component][name] = contrast
    parts = [markup.block(text=f"<h1>Group report: {counted(len(folders), 'session')}</h1>")]
    if models:
        begun = f"The sessions began from the calibration {', '.join(sorted(models))}."
        begun += f" {EXPECTED}" * any(map(was_told_a_prior, folders.values()))
        parts.append(markup.block(text=markup.paragraph(begun)))
    for condition, members in conditions.items():
        parts += _condition(condition, members, left_out)
    for key, found in contrasts.items():
        parts += _contrast(key, found, conditions, left_out)
    reasons = markup.table(["session", "left out of", "why"], left_out)
    reasons = reasons if left_out else markup.paragraph("Nothing was left out.")
    if warnings:
        reasons += markup.heading("Warnings") + markup.table(["session", "warning"], warnings)
    parts.append(markup.block(text=markup.heading("Left out") + reasons))
    page = file_html(column(parts, margin=(0, 16, 16, 16), **_WIDE), INLINE, "stream-realign group")
    with replacing(out / "group.html") as file:
        file.write(page.encode())
    return out / "group.html"


def _condition(name: str, members: dict[str, Member], left_out: _LeftOut) -> list[Any]:
    averages = {session: each.averages for session, each in members.items() if each.averages}
    if not averages:
        return [markup.block(text=markup.heading(name, "no session has an average"))]
    grand, parts = GrandAverage.of(averages), [markup.block(text=markup.heading(name))]
    for session in (session for session in members if session not in grand.sessions):
        why = "it has another unit" if session in averages else "it has no usable trial"
        left_out.append((session, f"the grand average of {name}", why))
    if grand.channels:
        named = Counter(each.channels[each.largest] for each in averages.values())
        figure = GrandWaveforms(grand, named.most_common(1)[0][0])
        how = (
            "Each session counts once. The realigned curve has artefacts weighted down, trials "
            "shifted where the verdict is aligned, and each session's peak moved to the mean "
            "latency. Lining up peaks makes them larger, so it is no evidence of a response."
        )
        parts += [figure.chooser, figure.layout, markup.block(text=markup.caption(how))]
    units = {session: each.unit for session, each in averages.items()}
    for component in dict.fromkeys(c for each in averages.values() for c in each.template.windows):
        reasons = {session: each.why_untimed(component) for session, each in members.items()}
        left_out += [
            (s, f"the latency of {component} in {name}", r) for s, r in reasons.items() if r
        ]
        timed = {s: each.quality for s, each in members.items() if each.quality and not reasons[s]}
        parts += _component(component, timed, units, len(members))
    return parts


def _component(
    name: str, timed: dict[str, Quality], units: dict[str, str], total: int
) -> list[Any]:
    if not timed:
        return [markup.block(text=markup.box("bad", f"No session has a latency of {name}", ""))]
    peaks = {s: (q.peak[name], q.peak_interval.get(name)) for s, q in timed.items()}
    jitters = {
        s: (q.jitter[name], q.jitter_interval.get(name))
        for s, q in timed.items()
        if name in q.jitter
    }
    mean, sizes = (
        Mean.of([peak for peak, _ in peaks.values()]),
        {s: q.amplitude.get(name) for s, q in timed.items()},
    )
    headline = f"{name} peaks at {_words(mean[:2])}, in {len(timed)} of {counted(total, 'session')}"
    detail = "Brackets and lines are 90 % intervals. With `no_gain`, realigning single trials "
    detail += "was not shown to help, and the jitter is little more than a guess."
    if mixed := len({value > 0 for value in sizes.values() if value}) > 1:
        detail += " Some peaks are positive and some negative, so they are not one component: "
        detail += "set `polarity` and `channel`."
    rows = [
        [
            s,
            q.trials,
            q.verdict,
            _words(peaks[s]),
            _words(jitters.get(s)),
            q.peak_channel.get(name, ""),
            "" if (value := sizes[s]) is None else size(value, units.get(s, "")),
        ]
        for s, q in timed.items()
    ]
    header = ["session", "trials", "verdict", "latency", "jitter (SD)", "channel", "amplitude"]
    figures = [
        _forest(f"Latency of {name}", peaks, list(timed), mean.value),
        _forest(f"Jitter of {name}", jitters, list(timed), 0),
    ]
    return [
        markup.block(text=markup.box("open" if mixed else "good", headline, detail)),
        row(figures, **_WIDE),
        markup.block(text=markup.table(header, rows)),
    ]


def _contrast(
    key: tuple[str, str, str],
    found: dict[str, Contrast],
    conditions: dict[str, dict[str, Member]],
    left_out: _LeftOut,
) -> list[Any]:
    first, second, component = key
    title = f"{component}: {second} minus {first}"
    known: dict[str, _Estimate] = {}
    for session, contrast in found.items():
        own = {c: conditions[c].get(session) for c in (first, second)}
        if silent := [c for c, each in own.items() if not (each and responds(each.quality))]:
            left_out.append((session, title, f"no response was found in {' or '.join(silent)}"))
        elif contrast.difference is None:
            left_out.append((session, title, "a condition has too few trials, or no peak"))
        else:
            known[session] = contrast.difference, contrast.interval
    if not known:
        return [markup.block(text=markup.heading(title, "no session has this difference"))]
    mean = Mean.of([difference for difference, _ in known.values()])
    test = f"A t-test across sessions gives {p_value(mean.p_value)}."
    headline = f"The mean difference is {_words(mean[:2])}, in {counted(len(known), 'session')}"
    box = markup.box("note", headline, test if mean.interval else "These are too few for a test.")
    return [markup.block(text=markup.heading(title) + box), _forest(title, known, list(known), 0)]


def _words(estimate: _Estimate | None) -> str:
    value, interval = estimate or (None, None)
    return ms(value) + (f" ({ms_range(interval)})" if interval else "")


def _forest(title: str, estimates: dict[str, _Estimate], sessions: list[str], line: float) -> Any:
    """Draw each session's estimate with its interval, and a line to compare them with."""
    names = [plotting.label(session) for session in reversed(sessions)]
    plot = plotting.new_figure(
        plotting.label(title), "ms", "", y_range=names, height=100 + 22 * len(names)
    )
    source = plotting.new_source("session", "value", "low", "high")
    rows = [
        [plotting.label(session), *(1000 * time for time in (value, *(interval or (value, value))))]
        for session, (value, interval) in estimates.items()
    ]
    plotting.fill(source, rows)
    plot.vspan(x=[1000 * line], color="black", line_dash="dashed")
    plot.segment("low", "session", "high", "session", color=plotting.REALIGNED, source=source)
    plot.scatter("value", "session", size=7, color=plotting.REALIGNED, source=source)
    return plot
