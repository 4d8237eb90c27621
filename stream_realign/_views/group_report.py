"""group.html: the tests across people, the grand averages, and each session's figures."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from statistics import median
from typing import Any

from bokeh.layouts import column, row

from stream_realign._adapters.files.epoch_log import was_told_a_prior
from stream_realign._adapters.files.session_log import REPORT, About, read_about
from stream_realign._errors import UserError
from stream_realign._views import findings, group_files, markup, methods_text, plotting
from stream_realign._views.group_figures import Bands, Estimate, forest
from stream_realign._views.group_results import (
    MEASURES,
    Band,
    GrandAverage,
    Mean,
    Member,
    Study,
    Test,
    person_of,
    why_unlike,
)
from stream_realign._views.page import Page
from stream_realign._views.report import read_view
from stream_realign._views.summary import some
from stream_realign._views.text import Tone, counted, ms, p_value, size, with_interval
from stream_realign.messages import Network, Quality

_WIDE: dict[str, Any] = {"sizing_mode": "stretch_width"}
_DRAWN = 4  # pairs of conditions, and conditions that are shown without a click
_WORDS = {"peak": "latency", "area_latency": "area latency", "mean_amplitude": "mean amplitude"}
_VERDICTS = {"aligned": "helps", "no_gain": "not shown to help", "calibrating": "too few trials"}
_REALIGNED = (
    "The realigned curve has artefacts weighted down, trials shifted where that helps, and each "
    "session's peak moved to the mean latency. Lining up peaks makes them larger, so it is no "
    "evidence of a response."
)


def write_group_report(out: Path, folders: dict[str, Path], problems: dict[str, str]) -> Path:
    """Write the page, the table of tests and the grand averages."""
    views = {}
    abouts = {}
    left_out = []
    for name, folder in folders.items():
        try:
            abouts[name] = read_about(folder)
            views[name] = read_view(folder)
        except (UserError, OSError):
            left_out.append((name, "everything", problems.get(name) or "it has no results"))
            continue
        views[name].put_in_order((abouts[name].config or {}).get("conditions", ()))
        left_out += [(name, "a part of it", problems[name])] if problems.get(name) else []

    report = _StudyPage(Study(views), left_out, len(folders))
    group_files.write_tests(out, report.tests)
    if len(views) > 1:
        group_files.write_averages(out, report.grand)
    report.add_results()
    if abouts:
        report.add_methods(list(abouts.values()), any(map(was_told_a_prior, folders.values())))
    report.add_what_is_left_out()
    return report.page.write(out / "group.html")


class _StudyPage:
    def __init__(self, study: Study, left_out: list[tuple[str, str, str]], sessions: int) -> None:
        self._study = study
        self._left_out = left_out  # a session, what it is left out of, and why
        self._people = len(set(map(person_of, study.views)))
        self.tests = list(study.tests())
        self.page = Page(f"Study report: {counted(sessions, 'session')} of {_people(self._people)}")
        self.grand: dict[str, GrandAverage] = {}
        for name, members in study.conditions.items():
            averages = {
                session: each.averages for session, each in members.items() if each.averages
            }
            if averages:
                grand = GrandAverage.of(averages, next(iter(self.grand.values()), None))
                self.grand |= {name: grand} if grand.channels else {}

    def add_results(self) -> None:
        study = self._study
        body = self.page.body
        links = [markup.link(name, f"{name}/{REPORT}") for name in study.views]
        body.append(f"<p>Each session's report: {', '.join(links)}</p>")
        sections = {name: self._condition(name) for name in study.conditions}
        body += [lead for lead, _ in sections.values()]
        body += self._tests_table()
        if len(self.grand) > 1:
            self._draw_together()
        for test in [each for each in self.tests if each.measure == "peak"][:_DRAWN]:
            self._draw_contrast(test)
        for place, (name, (_, details)) in enumerate(sections.items()):
            heading = markup.Safe(markup.heading(name))
            body.append(markup.folded(heading, details, opened=place < _DRAWN))
        self._note_who_is_not_compared()

    def add_methods(self, abouts: Sequence[About], expected: bool) -> None:
        study = self._study
        if not study.views or not (config := abouts[0].config):
            return
        kept = []
        for name in study.conditions:
            own = [
                view.conditions[name].counts
                for view in study.views.values()
                if name in view.conditions
            ]
            counts = [each.total() - each["rejected"] for each in own]
            words = f"{median(counts):g} ({min(counts)} to {max(counts)}) for {name}"
            if len(own) < len(study.views):
                words += f" (in {counted(len(own), 'session')})"
            kept.append(words)
        sentences = [
            f"{counted(len(study.views), 'session')} of {_people(self._people)} were analysed one "
            f"by one with stream-realign {abouts[0].version}.",
            f"The median number of trials kept after rejecting gaps and artefacts was "
            f"{', '.join(kept)}.",
        ]
        if models := sorted({about.model for about in abouts if about.model}):
            sentences.append(f"The sessions began from the calibration {', '.join(models)}.")
            sentences += [methods_text.EXPECTED] * expected
        view = next(iter(study.views.values()))
        sentences += methods_text.analyses(view, config, abouts[0].version, bool(models))
        if self._people < len(study.views):
            sentences.append("Each person's sessions were averaged.")
        if self.tests:
            sentences.append(
                "Conditions were compared across people by two-sided paired t-tests, with no "
                "correction for their number. A person entered a test of latency, jitter or "
                "amplitude only if both conditions had a peak of the same polarity, and a test of "
                "amplitudes or of area latency only if both were read on the same channel. Peak "
                "amplitudes were compared only if both conditions or neither had been realigned."
            )
        self.page.body.append(methods_text.as_html(*methods_text.with_references(sentences)))

    def add_what_is_left_out(self) -> None:
        body = self.page.body
        rows = [(session, what, markup.prose(why)) for session, what, why in self._left_out]
        body.append(markup.heading("Left out"))
        body.append(
            markup.table(["session", "left out of", "why"], rows)
            if rows
            else markup.paragraph("Nothing was left out.")
        )
        warned = defaultdict(list)
        for session, view in self._study.views.items():
            for warning in view.warnings:
                warned[warning].append(session)
        warnings = [
            (
                "all" if len(those) == len(self._study.views) else ", ".join(those),
                markup.prose(text),
            )
            for text, those in warned.items()
        ]
        if warnings:
            body += [markup.heading("Warnings"), markup.table(["sessions", "warning"], warnings)]

    def _tests_table(self) -> list[str]:
        rows = []
        for test in self.tests:
            mean = test.mean
            if test.unit == "s":
                difference = with_interval(mean.value, mean.interval)
            else:
                low, high = (size(each, test.unit) for each in mean.interval or (0, 0))
                difference = size(mean.value, test.unit) + f" ({low} to {high})" * bool(
                    mean.interval
                )
            t = "too few" if mean.t is None else f"t({mean.people - 1}) = {mean.t:.2f}"
            p = "" if mean.t is None else p_value(mean.p_value)
            measure = _WORDS.get(test.measure, test.measure)
            rows.append([_title(test), measure, mean.people, difference, t, p])
        if not rows:
            return []
        table = markup.table(["comparison", "of", "people", "difference", "test", ""], rows)
        remark = "Brackets are 90 % intervals. Area latency and mean amplitude are the plain "
        remark += "averages'. The p-values are not corrected for the number of tests."
        is_short = len(self._study.pairs()) <= _DRAWN
        return [markup.folded("Tests across people", table + markup.caption(remark), is_short)]

    def _draw_together(self) -> None:
        first = next(iter(self.grand.values()))
        channel = self._usual_channel(next(iter(self.grand)))
        bands = [
            (name, plotting.colour(place), Band.of(each.plain))
            for place, (name, each) in enumerate(self.grand.items())
        ]
        figures = [Bands("Plain grand averages, with 90 % intervals", bands, first, channel)]
        differences = []
        for place, (one, other) in enumerate(self._study.pairs()[:_DRAWN]):
            if one in self.grand and other in self.grand:
                before, after = self.grand[one].plain, self.grand[other].plain
                if both := {s: after[s] - before[s] for s in before if s in after}:
                    colour = plotting.colour(len(bands) + place)
                    differences.append((f"{other} minus {one}", colour, Band.of(both)))
        if differences:
            figures.append(Bands("Their difference, within people", differences, first, channel))
            figures[0].chooser.js_link("value", figures[1].chooser, "value")
        self.page.draw(
            column(figures[0].chooser, row([f.layout for f in figures], **_WIDE), **_WIDE)
        )

    def _draw_contrast(self, test: Test) -> None:
        estimates: dict[str, Estimate] = {}
        for session, difference in test.by_session.items():
            view = self._study.views[session]
            contrasts = [*view.contrasts.values(), *findings.by_own_peaks(view)]
            own = (c for c in contrasts if (*c.conditions, c.component) == test[:3])
            estimates[session] = difference, next((each.interval for each in own), None)
        self.page.draw(forest(f"Latency of {_title(test)}", estimates, 0))

    def _note_who_is_not_compared(self) -> None:
        study = self._study
        for first, second in study.pairs()[:_DRAWN]:
            for component in study.components(first):
                for session in study.views:
                    sides = {name: study.conditions[name].get(session) for name in (first, second)}
                    reasons = [
                        f"in {name}, {why}"
                        for name, each in sides.items()
                        if (why := each.why_untimed(component) if each else "it has no trial")
                    ]
                    is_timed = all(not (m and m.quality) or m.quality.timed for m in sides.values())
                    title = f"{component}: {second} minus {first}"
                    if reasons and is_timed:
                        self._left_out.append((session, title, "; ".join(reasons)))
                    qualities = [each.quality for each in sides.values() if each and each.quality]
                    if len(qualities) == 2:
                        self._note_what_is_unlike(session, title, component, *qualities)

    def _note_what_is_unlike(
        self, session: str, title: str, component: str, one: Quality, other: Quality
    ) -> None:
        measures = defaultdict(list)
        for measure in MEASURES:
            if why := why_unlike(one, other, component, measure):
                measures[why].append(_WORDS.get(measure, measure))
        for why, words in measures.items():
            self._left_out.append((session, f"{title}, in {', '.join(words)}", why))

    def _usual_channel(self, condition: str) -> str:
        averages = (each.averages for each in self._study.conditions[condition].values())
        return Counter(each.channels[each.largest] for each in averages if each).most_common(1)[0][
            0
        ]

    def _condition(self, name: str) -> tuple[str, str]:
        """Return its sentences for the top of the page, and its figures and tables."""
        members = self._study.conditions[name]
        parts = []
        if grand := self.grand.get(name):
            for session in (session for session in members if session not in grand.plain):
                why = (
                    "it has another unit" if members[session].averages else "it has no usable trial"
                )
                self._left_out.append((session, f"the grand average of {name}", why))
        is_timed = any(each.quality and each.quality.timed for each in members.values())
        if grand and is_timed:
            bands = [
                ("plain", plotting.PLAIN, Band.of(grand.plain)),
                ("realigned", plotting.REALIGNED, Band.of(grand.realigned)),
            ]
            title = f"Grand average of {_people(bands[0][2].people)}"
            figure = Bands(title, bands, grand, self._usual_channel(name))
            drawn = self.page.figures(column(figure.chooser, figure.layout, **_WIDE))
            parts.append(("", drawn.as_they_are() + markup.caption(_REALIGNED)))
        for component in self._study.components(name) if is_timed else ():
            parts.append(self._component(name, component, members))
        if networks := {s: each.network for s, each in members.items() if each.network}:
            parts.append(self._onsets(name, networks))
        if aucs := {s: m.quality.auc for s, m in members.items() if m.quality and m.quality.auc}:
            parts += [_classifier(name, aucs)] * is_timed
        if not is_timed and grand:
            parts.append(("", markup.caption("It is not timed. Its average is drawn above.")))
        lead, details = ("".join(each) for each in zip(("", ""), *parts, strict=True))
        return lead, details or markup.caption("No session has results.")

    def _component(self, condition: str, name: str, members: dict[str, Member]) -> tuple[str, str]:
        timed = {}
        for session, each in members.items():
            if why := each.why_untimed(name):
                self._left_out.append((session, f"the latency of {name} in {condition}", why))
            elif each.quality and each.averages:
                timed[session] = each.quality, each.averages.unit
        if not timed:
            return _sentence("bad", f"{condition}: no session has a latency of {name}"), ""

        peaks = {s: (q.peak[name], q.peak_interval.get(name)) for s, (q, _) in timed.items()}
        jitters: dict[str, Estimate] = {
            s: (q.jitter[name], q.jitter_interval.get(name))
            for s, (q, _) in timed.items()
            if name in q.jitter
        }
        mean = Mean.of({session: peak for session, (peak, _) in peaks.items()})
        words = f"{condition}: {name} peaks at {with_interval(mean.value, mean.interval)}, "
        words += f"in {len(timed)} of {counted(len(members), 'session')}"
        is_mixed = (
            len({q.amplitude[name] > 0 for q, _ in timed.values() if name in q.amplitude}) > 1
        )
        if is_mixed:
            words += ". Some peaks are positive and some negative: set `polarity` and `channel`"

        header = ["session", "trials", "latency", "jitter (SD)", "channel", "amplitude"]
        header += ["area latency", "mean amplitude", "realigning"]
        rows = [
            [
                markup.link(session, f"{session}/{REPORT}"),
                q.trials,
                with_interval(*peaks[session]),
                with_interval(*jitters.get(session, (None, None))),
                q.peak_channel.get(name, ""),
                size(q.amplitude[name], unit) if name in q.amplitude else "",
                ms(q.area_latency.get(name)),
                size(q.mean_amplitude[name], unit) if name in q.mean_amplitude else "",
                _VERDICTS[q.verdict],
            ]
            for session, (q, unit) in timed.items()
        ]
        figures = [forest(f"Latency of {name}", dict(peaks), mean.value)]
        figures += [forest(f"Jitter of {name}", jitters, 0)] if jitters else []
        details = self.page.figures(row(figures, **_WIDE)).as_they_are() + markup.table(
            header, rows
        )
        remark = "Where realigning is not shown to help, the jitter is little more than a guess."
        return _sentence("open" if is_mixed else "good", words), details + markup.caption(remark)

    def _onsets(self, condition: str, networks: dict[str, Network]) -> tuple[str, str]:
        earliest: dict[str, Estimate] = {}
        rows = []
        for session, network in networks.items():
            onsets = {
                name: (
                    c.median_onset if c.mean_onset is None else c.mean_onset,
                    c.mean_onset_interval,
                )
                for name, c in network.channels.items()
            }
            if not onsets:
                self._left_out.append(
                    (session, f"the onsets of {condition}", "no channel is task-related")
                )
                continue
            order = sorted(onsets, key=lambda name: onsets[name][0])
            earliest[session] = onsets[order[0]]
            timed = sum(each.single_trials for each in network.channels.values())
            cells = (
                network.trials,
                len(order),
                timed,
                with_interval(*earliest[session]),
                some(order),
            )
            rows.append([markup.link(session, f"{session}/{REPORT}"), *cells])
        if not earliest:
            return _sentence("bad", f"{condition}: no session has a task-related channel"), ""

        mean = Mean.of({session: onset for session, (onset, _) in earliest.items()})
        words = (
            f"{condition}: the earliest onset is at {with_interval(mean.value, mean.interval)}, "
        )
        words += f"in {len(earliest)} of {counted(len(networks), 'session')}"
        header = ["session", "trials", "task-related channels", "timed in single trials"]
        header += ["earliest onset", "channels in order"]
        figure = self.page.figures(
            forest("The earliest channel's mean onset", earliest, mean.value)
        )
        return _sentence("good", words), figure.as_they_are() + markup.table(header, rows)


def _classifier(condition: str, aucs: dict[str, float]) -> tuple[str, str]:
    mean = Mean.of(aucs)
    words = f"{condition}: the classifier's AUC is {mean.value:.2f} in the mean"
    words += f", from {min(aucs.values()):.2f} to {max(aucs.values()):.2f}"
    rows = [(session, f"{auc:.2f}") for session, auc in aucs.items()]
    return _sentence("note", words), markup.table(["session", "AUC"], rows)


def _sentence(tone: Tone, words: str) -> str:
    return f"<p>{markup.headline(tone, words)}</p>"


def _title(test: Test) -> str:
    return f"{test.component}: {test.second} minus {test.first}"


def _people(count: int) -> str:
    return "1 person" if count == 1 else f"{count} people"
