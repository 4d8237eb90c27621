"""Models and pools of format 3, as format 4.

Format 3 kept up to four whole latency models for a group of conditions. Format 4 keeps one learner,
and a scorer that follows it or has a copy of one. A session that was resumed from format 1 or 2
was saved as format 3 with some fields still missing, so those are filled in here too.
"""

import re
from typing import Any
from urllib.parse import unquote

import numpy as np

from stream_realign._acquisition.plan import layout_for
from stream_realign._base.state import State, as_array, from_array, key_name, nested, part
from stream_realign._classify import auc
from stream_realign._signal.sample_weights import local_power, power_limits
from stream_realign._signal.whitening import Whitener
from stream_realign._validation import convert
from stream_realign.config import Align

_RENAMED = {
    r"(components/\d+)/templates$": r"\1/template/by_fold",
    r"(components/\d+)/priors/": r"\1/variability/",
    r"(components/\d+)/use$": r"\1/prior_share",
    r"/estimator/balanced/": "/estimator/",
    r"^classify/earlier/": "classify/priors/",
    r"^classify/earlier_ratios$": "classify/prior_ratios",
    r"/classifier/earlier$": "/classifier/prior_weight",
    r"/classifier/prior$": "/classifier/shifts",
}
_OF_A_SCORER = ("origin/", "templates/", "expected/", "earlier")
_COUNTLESS = 1e12  # trials


def upgraded(old: State) -> State:
    about = from_array(old["about"])
    state = {_renamed(name): array for name, array in old.items()}
    if about["fit"]["align"]:
        state["about"] = as_array(about | {"fit": about["fit"] | {"align.baseline": None}})
    groups = part("latency/groups", state)
    state = {name: array for name, array in state.items() if not name.startswith("latency/")}
    for key in {name.partition("/")[0] for name in groups}:
        state |= nested(f"latency/groups/{key}", _group(part(key, groups), unquote(key), about))
    if "classify" in about["fit"]:
        state |= _average_of(key_name(about["fit"]["classify"][1]), state)

    if "classify/scores" in state:  # the third column, the priors' ratio, came with format 3
        scores = state["classify/scores"]
        state["classify/scores"] = np.pad(scores, ((0, 0), (0, 3 - scores.shape[1])))
        targets = scores[:, 1] > 0
        if min(targets.sum(), (~targets).sum()) >= auc.FEWEST:
            area = auc.auc_with_interval(scores[targets, 0], scores[~targets, 0])
            state["classify/area"] = as_array(area)
    if _flag(state, "onsets/reference/settled"):
        state |= _keeping_the_average(about)
    return state


def _renamed(name: str) -> str:
    for pattern, new in _RENAMED.items():
        name = re.sub(pattern, new, name)
    return name


def _flag(state: State, name: str) -> bool:
    return name in state and bool(from_array(state[name]))


def _average_of(other: str, state: State) -> State:
    """`classify.other` had a latency model, and now has only its average."""
    evidence = part(f"latency/groups/{other}/evidence", state)
    if len(evidence.get("counts", ())) != 1:
        return {}
    average = {"count": as_array(int(evidence["counts"][0])), "sum": evidence["sums"][0]}
    return nested(f"latency/untimed/{other}", average)


def _keeping_the_average(about: dict[str, Any]) -> State:
    """Format 1 always used the common average. Countless trials that show no response keep it."""
    sums = np.zeros((6, 1))
    sums[0] = _COUNTLESS
    return {f"onsets/reference/sums/{key_name(name)}": sums for name in about["conditions"]}


def _group(old: State, first: str, about: dict[str, Any]) -> State:
    fit = about["fit"]
    conditions = len(next((names for names in fit["align.contrasts"] if first in names), [first]))
    align = convert({key: fit[f"align.{key}"] for key in ("components", "rate")}, Align)
    rate = layout_for(align, fit["rate"]).rate

    calibration = part("models/calibration", old)
    apart = _flag(old, "models/apart")
    session = part("models/own", old) if apart else calibration
    new = nested("learner", _learner(session, rate))
    new |= nested("evidence", _evidence(part("evidence", old), session, conditions, rate))
    new |= nested("prior", part("expected", calibration))

    # A loaded model, or else a borrowed waveform, scored until the calibration was ready.
    loaded = part("loaded", old)
    scoring = loaded if loaded and not _is_ready(calibration) else calibration
    new |= nested("scorer", _scorer(scoring, conditions, rate, follows=not apart))
    if scoring is loaded:
        new["loaded"] = as_array(int(loaded["buffer/counts"].sum()))
    elif _flag(old, "carried") and _is_ready(scoring) and part("reference", scoring):
        new["loaded"] = old["carried"]  # a method other than `bayes` has added trials to so many
    borrowed = part("borrowed", old)
    if _is_ready(borrowed) and not _is_ready(calibration):
        new |= nested("prior_alone", _scorer(borrowed, conditions, rate, follows=False))
    return new


def _is_ready(model: State) -> bool:
    return bool(len(model.get("origin/anchors", ())))


def _learner(old: State, rate: float) -> State:
    new = {name: array for name, array in old.items() if not name.startswith(_OF_A_SCORER)}
    if not _is_ready(old):
        return new
    new["ready"] = as_array(True)
    new |= {f"zero/{name}": old[f"origin/{name}"] for name in ("offset", "published")}
    for bayes in ("estimator", "reference"):
        if part(f"{bayes}/components", old) and f"{bayes}/limits" not in old:  # as in format 1
            whitener = Whitener(**part("whitener", old))
            power = local_power(*whitener.both(old["buffer/epochs"]), rate)
            new[f"{bayes}/limits"] = power_limits(power)
    return new


def _scorer(old: State, conditions: int, rate: float, follows: bool) -> State:
    new = nested("origin", part("origin", old))
    new["follows"] = as_array(follows)
    new["shifted"] = as_array([_flag(old, "templates/shifted")] * conditions)
    new |= nested("waveforms", _held_waveforms(old))
    if not follows:
        new |= nested("copy", _learner(old, rate))

    components = len(old.get("origin/anchors", ()))
    if components:
        new["origin/looked_at"] = as_array(int(old["buffer/counts"].sum()))
    if "origin/settled" not in old or len(from_array(old["origin/settled"])) < components:
        new["origin/settled"] = as_array([True] * components)  # formats 1 and 2 held every anchor
        new["origin/errors"] = np.zeros((2, components))

    if "earlier" in old and part("estimator/components", old):  # its template has a prior in it
        new |= nested("prior", part("expected", old))
        new |= nested("estimator", part("estimator", old))
        new["waveform"] = old["earlier"]
        new["copy/ready"] = as_array(False)
    return new


def _held_waveforms(model: State) -> State:
    """Return the waveforms that were kept for when a condition's trials have left the buffer."""
    held = part("templates/held", model)
    for name in [name for name in held if name.endswith("/realigned")]:
        condition = name.removesuffix("/realigned")
        start = min(window["start"] for window in from_array(model["windows"]))
        components = np.zeros_like(held[f"{condition}/fitted"])
        components[:, start : start + held[name].shape[1]] = held[name]
        held[f"{condition}/components"] = components
    return held


def _evidence(old: State, session: State, conditions: int, rate: float) -> State:
    new = {name: array for name, array in old.items() if not name.startswith("tests/")}
    for name, array in old.items():
        if re.fullmatch(r"blocks/\w+/\d+/template", name):  # each condition now has its own
            new[name] = np.repeat(array[None], conditions, axis=0)
    new |= nested("averages", _held_waveforms(session))
    for condition in _behind_the_tests(session, conditions):
        new |= nested(f"tests/{condition}", part("tests", old))

    numbers = old.get("numbers", np.zeros(0))
    if len(numbers) and not _flag(old, "began"):
        new["began"] = as_array(int(numbers[0]))
    if len(numbers) and "published" not in old and _is_ready(session):
        new["published"] = session["origin/published"] + rate * session["origin/anchors"]
    return new


def _behind_the_tests(session: State, conditions: int) -> list[int]:
    """Return the conditions that keep the tests which a contrast's conditions once shared.

    The evidence came from those with the largest responses. The others are tested anew.
    """
    sizes = np.zeros(conditions)
    for name, array in session.items():
        if found := re.fullmatch(r"\w+/components/\d+/variability/(\d+)/size", name):
            absent = session[name.removesuffix("size") + "level"][0]
            sizes[int(found[1])] += from_array(array) * (1 - absent)
    return np.flatnonzero(sizes >= sizes.max() / 2).tolist()
