"""Models of formats 1 and 2, as format 3.

Format 1 is first brought to format 2. In both, the arrays of the n-th condition were named `n/...`.
"""

import re
from typing import Any

import numpy as np

from stream_realign._acquisition.plan import layout_for
from stream_realign._arrays import Array
from stream_realign._base.state import State, as_array, from_array, key_name, nested, part, save
from stream_realign._classify.model import Span
from stream_realign._core.migrations import onsets
from stream_realign._core.model_file import LOG_MISSING
from stream_realign._latency.verdict import RunningTests
from stream_realign._onsets import response
from stream_realign._onsets.baselines import Baseline
from stream_realign._onsets.power import Background
from stream_realign._signal.envelope import design
from stream_realign._validation import convert
from stream_realign.config import Align, Onsets


def upgraded(state: State, version: int) -> State:
    about = from_array(state["about"])
    about = {"listed": about["fit"]["channels"], "left_out": []} | about
    about["fit"].setdefault("align.contrasts", [])
    return _from_2(_from_1(state, about) if version == 1 else state, about)


def _from_1(state: State, about: dict[str, Any]) -> State:
    for number in range(len(about["conditions"])):
        if old := part(f"{number}/align", state):
            state |= nested(f"{number}/align", _latency_from_1(old))
    if about["fit"]["onsets"]:
        fit, channels = about["fit"], len(about["fit"]["channels"])
        grid, width = _grid(fit), float(np.ptp(fit["onsets.band"]))
        known = Background(channels, grid.pool / grid.period, width).known
        if len(state["baselines"]):
            scale = Baseline.of(state["baselines"])
            known[[0, -2, -1]] = scale.mean**2 + scale.sd**2
            known[2] = 5  # so that the next baseline does not replace the level
        state |= {"onsets/background": known, "onsets/reference": np.array([True, True])}
        for number in range(len(about["conditions"])):
            own = f"{number}/onsets"
            state |= nested(own, onsets.from_1(part(own, state), grid))
    return state


def _latency_from_1(old: State) -> State:
    """It had one condition to a model, only the trials that it held, and another test."""
    plain, epochs = from_array(old["plain"]), old["window/epochs"]
    plain["noise_due"], _, tuning = plain["due"]
    numbers = int(old["window/learned"]) - len(epochs) + np.arange(len(epochs), dtype=np.int64)
    new = {"plain": as_array(plain), "tuning/due": np.array(tuning)}
    new["window/gone"] = np.zeros(1, int)
    new |= {"window/labels": np.c_[numbers, 0 * numbers], "window/sums": epochs.sum(axis=0)[None]}
    if "weights" in old:
        new["whitener/ordinary"] = np.ones(len(old["whitener/noise"]), "f")
        new["whitener/unseen"] = np.array(2**62)
        tests, tested = RunningTests(), plain.get("verdict")
        if tested and tested["dtav"] > 0 and tested["p_value"] < 0.01:
            tests.greatest[:] = 1 / max(tested["p_value"], 1e-9)
        new |= nested("assessment/evidence", save(tests) | {"trials": np.array(0)})
    return new


def _from_2(old: State, about: dict[str, Any]) -> State:
    names, fit = about["conditions"], about["fit"]
    new = _renamed(old, {LOG_MISSING: LOG_MISSING, "channel_noise": "noise/usual"})
    new["versions"] = as_array({name: int(old[f"{i}/version"]) for i, name in enumerate(names)})
    moves = {"baselines": "history"} | {f"onsets/{name}": name for name in ("alarms", "minutes")}
    baselines = _renamed(old, moves | {"onsets/background": "background/known"}, "minutes")
    for number, name in enumerate(names):
        if own := part(f"{number}/align", old):
            group = next((group for group in fit["align.contrasts"] if name in group), [name])
            new |= nested(f"latency/groups/{key_name(group[0])}", _latency_from_2(own))
        if own := part(f"{number}/onsets", old):
            model = f"onsets/models/calibration/conditions/{key_name(name)}"
            new |= nested(model, _onsets_from_2(own, _grid(fit)))
            new |= _renamed(own, {"shared": f"onsets/reference/sums/{key_name(name)}"})
    if fit["onsets"]:
        averaging, settled = old["onsets/reference"].tolist()
        new |= nested("onsets/reference", _plain(dropped=not averaging, settled=settled))
        new |= nested("onsets/models/calibration/baselines", baselines)
    if own := part("classify", old):
        fit["classify"] = from_array(own["plain"])["conditions"]
        new |= nested("classify", _classifier_from_2(own, fit))
    if any(name.endswith("/models/apart") for name in new):  # see `_latency_from_2`
        new.pop("classify/scores", None)
        new |= _plain(**{"onsets/models/apart": True})
    return new | {"about": as_array(about)}


def _latency_from_2(old: State) -> State:
    plain, window = from_array(old["plain"]), part("window", old)
    times = {"trial": 0.0, "noise": 0.0, "evidence": 0.0} | plain.get("times", {})
    counts = window["gone"] + np.bincount(window["labels"][:, 1], minlength=len(window["gone"]))
    window |= {"counts": counts if len(counts) > 1 else window["learned"][None]}
    window |= {"lengths": np.diff(window["between_ends"], prepend=0)}
    fields = ("name", "start", "stop", "max_lag")
    model = _renamed(old, {"whitener/": "whitener/", "reference/": "origin/", "weights": "weights"})
    model |= _renamed(old, {"tuning/due": "tuning/due"}, "tuning/due") | nested("buffer", window)
    model |= _plain(windows=[dict(zip(fields, span, strict=True)) for span in plain["spans"]])
    model |= _plain(tuned=plain["tuned"], noise_due=plain["noise_due"], times=times)
    estimator = part("estimator", old)
    ours = "0.scalars" in estimator  # any other estimator reads its own arrays, as it did
    model |= nested("estimator", _bayes_from_2(estimator) if ours else estimator)
    model |= nested("reference", _bayes_from_2(part("assessment/bayes", old)))
    greatest = old.get("assessment/evidence/greatest", [0, 0])
    model["templates/shifted"] = as_array(bool(greatest[1] > 100))
    if 0 in [*plain["numbers"], *old.get("assessment/history/numbers", ())]:
        # The session began from another's model, and the two's evidence cannot be told apart.
        return nested("models/calibration", model) | _plain(**{"models/apart": True})
    moves = {"evidence/": "tests/", "history/": "history/parts/", "blocks/size": "blocks/size"}
    evidence = _renamed(part("assessment", old), moves, "tests/trials", "blocks/size")
    for name in ("numbers", "published"):
        evidence.pop(f"history/parts/{name}", None)
    for name, array in part("assessment/blocks", old).items():
        if "." in name:
            evidence["blocks/" + re.sub(r"(\d+)\.", r"/\1/", name)] = array
    evidence |= {"counts": counts, "sums": window["sums"]} | _plain(judged_at=times["evidence"])
    evidence["numbers"] = np.array(plain["numbers"], int)
    return nested("models/calibration", model) | nested("evidence", evidence)


def _bayes_from_2(old: State) -> State:
    names = ("shifts", "amplitudes", "low", "high", "p_response")
    new = nested("fitted", dict(zip(names, old.get("fitted", ()), strict=False)))
    for name, array in old.items():
        if found := re.fullmatch(r"(\d+)\.(mass|square|templates|shift|level|scalars)(\d*)", name):
            own, prior = f"components/{found[1]}", f"components/{found[1]}/priors/{found[3] or 0}"
            if found[2] == "scalars":
                size, drift, variance, _, mean, locked = [*array.tolist(), 0.0, 1e6][:6]
                new |= nested(prior, _plain(size=size, drift=drift, mean=mean))
                new |= nested(own, _plain(variance=variance, locked=min(locked, 1e6)))
            else:
                new[f"{prior if found[2] in ('shift', 'level') else own}/{found[2]}"] = array
    return new | _renamed(old, {"limits": "limits"})


def _grid(fit: dict[str, Any]) -> response.Grid:
    settings = Onsets(**{key: fit[f"onsets.{key}"] for key in ("band", "task", "mains")})
    filters = design(settings, fit["rate"], len(fit["channels"]))
    return response.grid_for(settings, filters, fit["rate"])


def _onsets_from_2(old: State, grid: response.Grid) -> State:
    moves = _under("", "learned", "p_screen", "network", "stats", "usual", "screening/due")
    moves |= _under("responses/", "power/", "fitted_at", "fewest") | {"history.": "history/"}
    moves |= {"locked_totals": "locked/totals"}
    new = _renamed(old, moves, "learned", "screening/due")
    new |= nested("responses", onsets.responses_from_2(old["responses"], grid))
    return new | {"responses/learned": new["learned"]}


def _classifier_from_2(old: State, fit: dict[str, Any]) -> State:
    plain, blocks = from_array(old["plain"]), part("signal", old)
    pieces = [blocks[first] for first in sorted(blocks, key=int)]
    pieces += [old["open"]] if "open" in old else []
    moves = {f"fit/{name}": f"fitted/cleaner/{name}" for name in ("bounds", "reference")}
    moves |= {f"fit/{name}": f"fitted/{name}" for name in ("matched_filter", "noise_rate")}
    moves |= {"fit/": "fitted/classifier/", "scores": "scores", "refits/due": "refits/due"}
    moves |= _under("training/", "markers", "length")
    scalars = "fitted/noise_rate", "fitted/classifier/headroom", "refits/due", "training/length"
    new = _renamed(old, moves, *scalars) | _plain(peak=plain["peak"])
    new |= _plain(**dict(zip(("seen", "learned", "fitted_to"), plain["counts"], strict=True)))
    if "fit/filters" in old:
        align = convert({key: fit[f"align.{key}"] for key in ("components", "rate")}, Align)
        new["fitted/classifier/span"] = as_array(Span.of(layout_for(align, fit["rate"])))
    return new | ({"training/signal": np.concatenate(pieces)} if pieces else {})


def _renamed(old: State, moves: dict[str, str], *numbers: str) -> State:
    """Return the arrays that `moves` names, in full or by a start that ends in `/` or `.`.

    Those whose new names are among `numbers` become plain values.
    """
    new: State = {}
    for name, array in old.items():
        fits = (key for key in moves if name == key or (key[-1] in "/." and name.startswith(key)))
        if start := next(fits, None):
            moved = moves[start] + name[len(start) :]
            new[moved] = as_array(array.item()) if moved in numbers else array
    return new


def _under(prefix: str, *names: str) -> dict[str, str]:
    return {name: prefix + name for name in names}


def _plain(**values: Any) -> dict[str, Array]:
    return {name: as_array(value) for name, value in values.items()}
