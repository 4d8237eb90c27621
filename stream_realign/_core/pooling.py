"""One calibration from many sessions, each weighted by how well the others predict it.

The sessions are read twice, one at a time: for their averages, and then for as much of their
labelled signal as the classifier has room for. So memory does not grow with their number.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import ndimage

from stream_realign._arrays import Array
from stream_realign._base.state import State, as_array, from_array, load, nested, part, save
from stream_realign._channels import places_by_name
from stream_realign._classify.fitting import FEWEST, Fitted
from stream_realign._classify.prior import ClassifierPrior, ClassifierPriors, Session
from stream_realign._classify.signal import Cleaner
from stream_realign._classify.stage import ClassifyStage
from stream_realign._core.pipeline import POOLED, Pipeline
from stream_realign._errors import UserError
from stream_realign._latency.prior import TemplatePrior, TemplatePriors, merged, stacked
from stream_realign._signal.layout import AR_ORDER

_FEWEST_TRIALS = 3
_MOST_SAMPLES, _MOST_VALUES = 150_000, 8_000_000  # of the signal that the classifier is fitted to
_ROUNDS = 3
_COPY = 1 - 1e-6  # a correlation that two recordings do not reach
_TEMPLATES_ONLY = "It adds to the templates, and not to the classifier."
_LARGEST = 2.0  # times the median session's waveform


@dataclass
class Member:
    """A session that was offered to a pool."""

    name: str
    trials: int = 0
    agreement: float | None = None  # the correlation of its average with the others'
    weight: float = 0.0
    problem: str = ""  # why it is left out
    priors: dict[str, TemplatePrior] = field(default_factory=dict)
    samples: int = 0  # of labelled signal
    is_unreadable: bool = False
    about: dict[str, Any] = field(default_factory=dict)  # as its model has it


def make_pool(
    sessions: Mapping[str, Callable[[], State]], advance: Callable[[int], None]
) -> tuple[State, list[Member]]:
    """Return a pool's model, and what became of each session. `advance` gets 2 for each in all."""
    members: list[Member] = []
    for name, read in sessions.items():
        members.append(member := Member(name))
        try:
            _survey(member, read())
        except UserError as error:
            member.problem = str(error)
            member.is_unreadable = not member.about
        advance(1)
    if all(member.problem for member in members):
        raise UserError(
            "No session can be pooled. " + " ".join(f"{m.name}: {m.problem}" for m in members)
        )
    about = _choose_setup([member for member in members if not member.problem])
    usable = [member for member in members if not member.problem]
    target = _weigh(usable, about)
    pool = TemplatePriors()
    for condition in dict.fromkeys(name for member in usable for name in member.priors):
        having = [m for m in usable if condition in m.priors and m.weight]
        if len(having) >= min(2, sum(m.weight > 0 for m in usable)):  # else it is one person's
            parts = _bounded([member.priors[condition] for member in having])
            pool.conditions[condition] = merged(parts, np.array([m.weight for m in having]))
    channels, state = pool.conditions[target].channels, nested("latency", save(pool))
    labelled = {m.name: m for m in usable if m.samples and m.weight}
    for member in usable if "classify" in about["fit"] else ():
        if member.weight and not member.samples:
            why = "It was frozen, or has no labelled markers of the first session's classes."
            member.problem = f"{why} {_TEMPLATES_ONLY}"
    advance(len(members) - len(labelled))
    if labelled:
        state |= nested("classify", _classifier(labelled, sessions, channels, about, advance))
    about["fit"] |= {"channels": channels, "unit": "", "onsets": False}
    about |= {"conditions": list(pool.conditions), "listed": [], "left_out": []}
    return {"about": as_array(about)} | nested(POOLED, state), members


def _survey(member: Member, state: State) -> None:
    """Take a session's averages."""
    member.about = about = from_array(state["about"])
    if part(POOLED, state):
        raise UserError("It is a pool itself. Give the sessions that it was made from.")
    if not about["fit"]["align"]:
        raise UserError("It has no `align` section, and onsets are not pooled.")
    engine = Pipeline.saved_as(state, same_session=True)
    load(pool := TemplatePriors(), part("latency", engine.analyses.as_prior(own=True)), True)
    member.priors = {
        c: e for c, e in pool.conditions.items() if e.trials >= _FEWEST_TRIALS and e.channels
    }
    if not member.priors:
        raise UserError(f"No condition has {_FEWEST_TRIALS} trials that are known to be its own.")
    session = _labelled(engine) if "classify" in about["fit"] else None
    member.samples = len(session.steps) if session else 0


def _choose_setup(members: list[Member]) -> dict[str, Any]:
    """Return what the pool is about: the first of the sessions that suit most of the others."""
    chosen = max(members, key=lambda one: sum(not _misfit(other, one) for other in members))
    about = chosen.about
    for member in members:
        member.problem = _misfit(member, chosen)
        if not member.problem and (classes := member.about["fit"].get("classify")):
            member.samples *= about["fit"].setdefault("classify", classes) == classes
    return about


def _misfit(member: Member, chosen: Member) -> str:
    own, usual = member.about["fit"], chosen.about["fit"]
    if own["align.feature"] != usual["align.feature"]:
        return f"It aligns the {own['align.feature']}, unlike {chosen.name}."
    if (places_by_name(own["channels"], usual["channels"]) < 0).all():
        return f"It has none of the channels of {chosen.name}."
    return ""


def _weigh(members: list[Member], about: dict[str, Any]) -> str:
    """Set the weights by the targets, or else by the condition that sessions agree on most."""
    names = list(dict.fromkeys(name for member in members for name in member.priors))
    names = [name for name in about["fit"].get("classify", [])[:1] if name in names] or names
    having = {name: [m for m in members if name in m.priors] for name in names}
    found = {name: _agreements([m.priors[name] for m in having[name]]) for name in names}
    best = max(names, key=lambda name: (len(having[name]), found[name][0].mean()))
    for member, agreement, weight, first in zip(having[best], *found[best], strict=True):
        member.trials, member.weight = member.priors[best].trials, float(weight)
        member.agreement = float(agreement) if len(set(found[best][2])) > 1 else None
        if having[best][first] is not member:
            member.problem = f"It is of the same recording as {having[best][first].name}."
    for member in members:
        if not (member.weight or member.problem):
            unlike = "The other sessions do not predict its average."
            member.problem = unlike if best in member.priors else f"It has no {best!r} trials."
    return best


def _agreements(parts: list[TemplatePrior]) -> tuple[Array, Array, Array]:
    """Return each waveform's correlation with the weighted others', its weight, and its first copy.

    Slopes are compared, since slow waves are mostly noise. If none agrees, all count alike.
    """
    slopes = ndimage.gaussian_filter1d(np.nan_to_num(stacked(parts)[1]), 2, axis=1, order=1)
    rows = slopes.reshape(len(parts), -1).astype(float)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-30
    pairs, own = rows @ rows.T, np.eye(len(rows), dtype=bool)
    firsts = ((pairs > _COPY) | own).argmax(axis=1)
    original = firsts == np.arange(len(rows))
    # Starting from equal weights, a flipped session could cancel a good one.
    weights = (np.maximum(pairs, 0) * ~own @ original + 1e-6) * original
    for _ in range(_ROUNDS):
        others = weights @ rows - weights[:, None] * rows
        agreements = np.vecdot(rows, others) / (np.linalg.norm(others, axis=1) + 1e-30)
        if (agreeing := agreements[original & (agreements > 0)]).size < 2:
            return agreements, 1.0 * original, firsts
        weights = np.clip(agreements / np.median(agreeing), 0, 1) * original
    return agreements, weights, firsts


def _bounded(parts: list[TemplatePrior]) -> list[TemplatePrior]:
    """Scale down a waveform that is far larger than most."""
    sizes = np.array([np.sqrt(np.square(part.waveform).mean()) for part in parts]) + 1e-30
    gains = np.minimum(_LARGEST * np.median(sizes) / sizes, 1).astype(np.float32)
    return [replace(p, waveform=gain * p.waveform) for p, gain in zip(parts, gains, strict=True)]


def _labelled(engine: Pipeline) -> Session | None:
    stage = engine.analyses.stages["classify"]
    assert isinstance(stage, ClassifyStage)
    return stage.session


def _classifier(
    members: dict[str, Member],
    sessions: Mapping[str, Callable[[], State]],
    channels: list[str],
    about: dict[str, Any],
    advance: Callable[[int], None],
) -> State:
    """Fit one classifier to the sessions' signals end to end, each channel scaled to its noise."""
    wanted = np.array([member.weight * member.samples for member in members.values()])
    room = min(_MOST_SAMPLES, _MOST_VALUES // len(channels))
    lengths = wanted * min(room / wanted.sum(), 1)
    signals, markers, targets, peaks, span, start = [], [], [], [], None, 0
    for name, length in zip(members, lengths.astype(int), strict=True):
        session = _labelled(Pipeline.saved_as(sessions[name](), same_session=True))
        advance(1)
        assert session
        own = session.span
        span, places = span or own, places_by_name(channels, session.channels)
        shorter = own.first > span.first or own.first + own.length < span.first + span.length
        if shorter or own.rate != span.rate:
            why = "Its window is shorter than" if shorter else "Its `align.rate` is not"
            members[name].problem = f"{why} the first session's. {_TEMPLATES_ONLY}"
            continue
        sizes = Cleaner.of(session.steps).sizes[places] * (places >= 0)
        steps = session.steps[:length, places] / np.where(sizes > 0, sizes, np.nan)
        inside = session.markers + span.first + span.length <= len(steps)
        signals += [
            steps.astype(np.float32),
            np.full((AR_ORDER, len(channels)), np.nan, np.float32),
        ]
        markers.append(session.markers[inside] + start)
        targets.append(session.targets[inside])
        peaks.append(session.peak)
        start += len(steps) + AR_ORDER
    pool, classes = ClassifierPriors(), np.concatenate(targets)
    assert span
    if min(classes.sum(), (~classes).sum()) >= FEWEST:
        fitted = Fitted.of(np.concatenate(signals), np.concatenate(markers), classes, span)
        pooled = ClassifierPrior.of(fitted, channels, float(np.median(peaks)), pooled=True)
        pool.conditions, pool.classifiers = about["fit"]["classify"], [pooled]
    return save(pool)
