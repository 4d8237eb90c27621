"""Starting from other people, or from another day: the classifier, latencies and verdicts."""

import time
import tracemalloc
from copy import deepcopy
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import signal, special
from sklearn.metrics import roc_auc_score

from stream_realign._adapters.files.recordings import read_recording
from stream_realign._arrays import Array
from stream_realign._base.state import State
from stream_realign._core.playback import play
from stream_realign._core.pooling import make_pool
from stream_realign._recording import Recording
from stream_realign._simulation.session import jitter_reduction
from stream_realign._simulation.speller import CONFIG
from stream_realign.messages import Message, Quality, Score
from tools import DATA, harness, spellers
from tools.harness import in_parallel, table
from tools.latency import sessions

_LABS = {
    "panel": [f"{person}_day-1_run-1" for person in "ACDI"],
    "gtec": ["gtec-S1", "gtec-S2", "gtec-S4"],
    "bnci": ["bnci-s6", "bnci-s7", "bnci-s9"],
}
_PEOPLE = [name for lab in _LABS.values() for name in lab]
_CHILDREN = [f"child-{number:02}" for number in range(1, 11)]
_CONFIG = CONFIG | {"classify": CONFIG["classify"] | {"unknown": ["* ?"]}}
_CHILD_CONFIG = harness.align_config(0.25, 0.8, 0.2)
_FLASHES = 70  # in one of the panel's selections


@cache
def _load(name: str) -> Recording:
    if name in _CHILDREN:
        return harness.real(f"children/{name}*", "target")
    if "_day" in name:
        return read_recording(DATA / f"speller-panel/{name}_raw.fif")
    return spellers.load(name)


def _played(
    recording: Recording, config: dict[str, Any], start: State | None, frozen: bool = False
) -> tuple[list[Message], Any]:
    engine = harness.engine_for(recording, config)
    if start:
        engine.restore(start, same_session=False)
    engine.analyses.set_frozen(frozen)
    return [
        m for _, found in play(engine, recording) for m in found if m.topic != "template"
    ], engine


def _model(name: str, flipped: bool = False) -> State:
    """Return the model that a whole session leaves. The final analysis has no part in it."""
    recording = replace(_load(name), samples=_load(name).samples * (-1 if flipped else 1))
    engine = harness.engine_for(recording, _CHILD_CONFIG if name in _CHILDREN else _CONFIG)
    engine.epochs.add = lambda epoch: None
    list(play(engine, recording))
    return engine.state()


_MODELS: dict[str, State] = {}


def _make_models(names: list[str]) -> None:
    new = [name for name in names if name not in _MODELS]
    _MODELS.update(
        zip(new, in_parallel(_model, [(name,) for name in new]) if new else [], strict=True)
    )


def _pool(names: list[str], models: dict[str, State] = _MODELS) -> State:
    return make_pool({name: partial(models.get, name) for name in names}, lambda _: None)[0]


def _others(name: str) -> list[str]:
    lab = next((lab for lab in _LABS.values() if name in lab), _CHILDREN)
    return [other for other in lab if other != name]


def _auc(name: str, start: State | None, labelled: int, frozen: bool = False) -> tuple[float, bool]:
    """Label the flashes up to a target. Return the AUC after the 40th, and whether it warned."""
    recording = _load(name)
    targets = np.array([label.endswith("target") for _, label in recording.markers])
    ends = np.r_[0, np.flatnonzero(targets) + 1]
    markers = [
        (t, m if i < ends[labelled] else "flash ?") for i, (t, m) in enumerate(recording.markers)
    ]
    engine = harness.engine_for(recording, _CONFIG)
    engine.epochs.add = lambda epoch: None
    if start:
        engine.restore(start, same_session=False)
    engine.analyses.set_frozen(frozen)
    played = play(engine, replace(recording, markers=markers))
    ratios = {
        m.time: m.log_likelihood_ratio for _, ms in played for m in ms if isinstance(m, Score)
    }
    scores = [ratios.get(time) or 0.0 for time, _ in markers[ends[40] :]]
    warned = any("does not fit" in warning for warning in engine.status_fields()["warnings"])
    return float(roc_auc_score(targets[ends[40] :], scores)), warned


def _starts_of(name: str) -> list[float]:
    pool, stranger = _pool(_others(name)), _MODELS[_others(name)[0]]
    cases = [
        (None, 10),
        (None, 40),
        (pool, 0),
        (pool, 10),
        (pool, 40),
        (stranger, 10),
        (stranger, 40),
    ]
    return [_auc(name, *case)[0] for case in cases]


def _early_start_of(name: str) -> list[float]:
    pool = _pool(_others(name))
    return [_auc(name, *case)[0] for case in ((None, 10), (pool, 0), (pool, 10))]


def early_starts() -> Array:
    """Return each person's AUC with ten targets alone, with a pool alone, and with both."""
    _make_models(_PEOPLE)
    return np.array(in_parallel(_early_start_of, [(name,) for name in _PEOPLE]))


def _starts(_: range) -> None:
    _make_models(_PEOPLE)
    found = np.array(in_parallel(_starts_of, [(name,) for name in _PEOPLE]))
    header = [
        "cold, 10",
        "cold, 40",
        "pool, 0",
        "pool, 10",
        "pool, 40",
        "stranger, 10",
        "stranger, 40",
    ]
    rows = [[name.split("_")[0], *row] for name, row in zip(_PEOPLE, found.tolist(), strict=True)]
    table(
        "AUC by start, and targets labelled",
        ["", *header],
        [*rows, ["mean", *found.mean(axis=0).tolist()]],
        3,
    )


def _days(_: range) -> None:
    _make_models(_LABS["panel"])
    days = ["A_day-2_run-1", "A_day-3_run-1", *(f"{person}_day-1_run-2" for person in "CDI")]
    cases = []
    for day in days:
        first = _MODELS[f"{day[0]}_day-1_run-1"]
        cases += [(day, None, 10, False), (day, first, 0, True), (day, first, 10, False)]
    found = in_parallel(_auc, cases)
    rows = [
        [day.replace("_", " "), *(auc for auc, _ in found[3 * i :][:3])]
        for i, day in enumerate(days)
    ]
    table(
        "From the same person's first run",
        ["", "cold, 10 targets", "frozen", "loaded, 10 targets"],
        rows,
        3,
    )


def _cleaned(recording: Recording, how: str) -> Recording:
    samples = recording.samples.astype(float)
    if "reference" in how:
        samples -= samples.mean(axis=1, keepdims=True)
    if "Hz" in how:
        sections = signal.butter(4, (1, 12), "bandpass", fs=recording.rate, output="sos")
        samples = signal.sosfiltfilt(sections, samples, axis=0)
    return replace(recording, samples=samples.astype(np.float32))


def on_the_raw_signal(name: str, how: str) -> list[float]:
    """Calibrate on a cleaned first half, and score the second half frozen: cleaned alike, and raw.

    For each, return the AUC, the targets' mean ratio less the others', and the jitter reduction.
    """
    whole = _load(name)
    times = harness.marker_times(whole)
    targets = np.array([label.endswith("target") for _, label in whole.markers])
    offsets = harness.offsets(0, len(times), 0.04) * targets
    labels = [label for _, label in whole.markers]
    whole = replace(whole, markers=sorted(zip((times + offsets).tolist(), labels, strict=True)))
    truth = dict(zip((times + offsets).tolist(), -offsets, strict=True))

    middle = times[len(times) // 2]
    cleaned = _cleaned(whole, how)
    model = _played(harness.part(cleaned, -np.inf, middle), _CONFIG, None)[1].state()
    found = []
    for today in (cleaned, whole):
        messages = _played(harness.part(today, middle, np.inf), _CONFIG, model, frozen=True)[0]
        scores = [message for message in messages if isinstance(message, Score)]
        ratios = np.array([score.log_likelihood_ratio or 0.0 for score in scores])
        is_target = np.array([score.condition == "target" for score in scores])
        trials = [trial for trial in harness.trials_of(messages) if trial.condition == "target"]
        latencies = harness.published(trials, "p3", "shift")
        found += [
            roc_auc_score(is_target, ratios),
            ratios[is_target].mean() - ratios[~is_target].mean(),
            jitter_reduction(latencies, np.array([truth[trial.time] for trial in trials])),
        ]
    return found


def _raw(_: range) -> None:
    rows = []
    for how in ("average reference", "1 to 12 Hz", "average reference, 1 to 12 Hz"):
        found = np.array(in_parallel(on_the_raw_signal, [(name, how) for name in _LABS["gtec"]]))
        worst = (found[:, 0] - found[:, 3]).max()
        rows.append([how, *found.mean(axis=0)[[0, 3]], worst, *found.mean(axis=0)[[1, 4, 2, 5]]])
    header = ["the model's data", "AUC: cleaned", "raw", "worst loss", "ratios apart: cleaned"]
    header += ["raw", "jitter reduction: cleaned", "raw"]
    table("A frozen model of cleaned data, on the raw signal", header, rows, 3)


@cache
def _other_paradigm(channels: tuple[str, ...]) -> State:
    """Return a pool of a visual oddball from a headband, with its channels renamed."""
    oddball = replace(spellers.load("muse-p300"), channels=list(channels))
    return _pool(["oddball"], {"oddball": _played(oddball, _CONFIG, None)[1].state()})


def _mismatch_of(name: str) -> list[Any]:
    flipped = _pool(_others(name), {other: _FLIPPED[other] for other in _others(name)})
    other = _other_paradigm(tuple(_load(name).channels[:4]))
    cold, (one, warned), (two, also) = (
        _auc(name, None, 40)[0],
        _auc(name, flipped, 40),
        _auc(name, other, 40),
    )
    return [name.split("_")[0], cold, one - cold, warned, two - cold, also]


_FLIPPED: dict[str, State] = {}


def _mismatch(_: range) -> None:
    _FLIPPED.update(
        zip(_PEOPLE, in_parallel(_model, [(name, True) for name in _PEOPLE]), strict=True)
    )
    rows = in_parallel(_mismatch_of, [(name,) for name in _PEOPLE])
    rows.append(["mean", *np.mean([row[1:] for row in rows], axis=0).tolist()])
    header = ["", "cold", "flipped pool: change", "warned", "another paradigm: change", "warned"]
    table("AUC after 40 targets, from a pool that does not fit", header, rows, 3)


def _moved_model(name: str) -> State:
    return _played(sessions.load(name), sessions.config(name), None)[1].state()


def _recovered(name: str, pool: State, seed: int) -> list[float]:
    (recording, truth), scores = sessions.moved(name, seed), []
    for start in (None, pool):
        found = harness.published(
            _played(recording, sessions.config(name), start)[0], "response", "shift"
        )
        scores += [
            jitter_reduction(found[part], truth[part]) for part in (slice(40), slice(40, None))
        ]
    return scores


def recovered_from_pools(seeds: range) -> Array:
    """Return each gtec person's jitter reduction: first and later, cold and then with a pool."""
    names = _LABS["gtec"]
    models = dict(zip(names, in_parallel(_moved_model, [(name,) for name in names]), strict=True))
    found = []
    for name in names:
        pool = _pool(_others(name), models)
        found.append(in_parallel(_recovered, [(name, pool, seed) for seed in seeds]))
    return np.mean(found, axis=1)


def _latencies(seeds: range) -> None:
    found = recovered_from_pools(seeds)[:, [0, 2, 1, 3]].tolist()
    rows = [[name, *row] for name, row in zip(_LABS["gtec"], found, strict=True)]
    rows.append(["mean", *np.mean([row[1:] for row in rows], axis=0).tolist()])
    header = ["", "first 40: cold", "pool", "later: cold", "pool"]
    table(f"Jitter reduction with moved markers, {len(seeds)} seeds", header, rows, 3)


def _child(name: str) -> list[Any]:
    rows = [name, len(_load(name).markers)]
    for start in (None, _pool(_others(name))):
        last = harness.last(_played(_load(name), _CHILD_CONFIG, start)[0], Quality)
        rows += [last.response, f"{1000 * last.peak['response']:.0f}" if last.peak else "none"]
    return rows


def _by_chance(name: str, pool: State, count: int, seed: int) -> bool:
    recording = _load(name)
    times = np.sort(np.random.default_rng(seed).choice(recording.stamps, count, replace=False))
    messages = _played(harness.with_markers(recording, times), _CHILD_CONFIG, pool)[0]
    last = harness.last(messages, Quality)  # there is none if every trial is rejected
    return bool(last and last.response == "present")


def _children(seeds: range) -> None:
    _make_models(_CHILDREN)
    header = ["", "targets", "alone", "peak, ms", "with a pool of the other nine", "peak, ms"]
    table("Children", header, in_parallel(_child, [(name,) for name in _CHILDREN]))
    pools, rows = {name: _pool(_others(name)) for name in _CHILDREN[:9]}, []
    for count, share in ((8, 1), (20, 1), (80, 3), (300, 6)):
        names = {seed: _CHILDREN[seed % 9] for seed in seeds[: len(seeds) // share]}
        found = in_parallel(_by_chance, [(n, pools[n], count, seed) for seed, n in names.items()])
        rows.append([count, len(found), sum(found)])
    table(
        "The children's EEG with random markers and a pool",
        ["trials", "sessions", "`present`"],
        rows,
    )


def chosen(evidence: Array, may_be_idle: bool) -> int | None:
    """Return the first candidate to be certain, given running sums of (flashes, candidates)."""
    none = np.full((len(evidence), 1), np.log(evidence.shape[1]) if may_be_idle else -np.inf)
    certain = np.argwhere(special.softmax(np.hstack([evidence, none]), axis=1) >= 0.99)
    return int(certain[0, 1]) if len(certain) and certain[0, 1] < evidence.shape[1] else None


def _selections(name: str, first: str) -> list[tuple[int | None, Any, Any]]:
    """Return each selection's target, and what is chosen without and with the candidate none."""
    messages = _played(_load(name), _CONFIG, _MODELS[first], frozen=True)[0]
    scores, found = sorted((m for m in messages if isinstance(m, Score)), key=lambda m: m.time), []
    for start in range(0, len(scores), _FLASHES):
        own = scores[start : start + _FLASHES]
        buttons = np.array([int(score.marker.split()[1]) for score in own])
        ratios = np.array([score.log_likelihood_ratio or 0.0 for score in own])
        evidence = np.cumsum(ratios[:, None] * (buttons[:, None] == np.unique(buttons)), axis=0)
        meant = [
            b
            for b, score in zip(buttons - buttons.min(), own, strict=True)
            if score.condition == "target"
        ]
        found.append((next(iter(meant), None), chosen(evidence, False), chosen(evidence, True)))
    return found


def _idle(_: range) -> None:
    runs = sorted(path.name.removesuffix("_raw.fif") for path in DATA.glob("speller-panel/*.fif"))
    pairs = [(run, other) for run in runs for other in runs if other != run and other[0] == run[0]]
    _make_models(runs)
    found = [each for run in in_parallel(_selections, pairs) for each in run]
    idle, meant = ([row for row in found if (row[0] is None) == which] for which in (True, False))
    rows = [
        [
            rule,
            sum(r[k] is not None for r in idle),
            sum(r[k] == r[0] for r in meant),
            sum(r[k] not in (r[0], None) for r in meant),
        ]
        for k, rule in ((1, "buttons alone"), (2, "with none as a candidate"))
    ]
    header = [
        "rule",
        f"of {len(idle)} idle, a button is chosen",
        f"of {len(meant)} others, right",
        "wrong",
    ]
    table("The panel's selections, scored by another run of the same person", header, rows)


def _size(_: range) -> None:
    """Pool one model of 64 channels many times, each with noise, since copies are left out."""
    state, rows = _model("competition"), []

    def another(seed: int) -> State:
        copy, rng = deepcopy(state), np.random.default_rng(seed)
        for epochs in (array for name, array in copy.items() if name.endswith("buffer/epochs")):
            epochs += epochs.std() * rng.standard_normal(epochs.shape, np.float32)
        return copy

    for count in (10, 100):
        tracemalloc.start()
        pool, members = make_pool(
            {str(i): partial(another, i) for i in range(count)}, lambda _: None
        )
        assert all(member.weight for member in members)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append([count, peak / 1e6, sum(array.nbytes for array in pool.values()) / 1e6])
    table("Pools of 64 channels", ["sessions", "peak memory, MB", "the pool's arrays, MB"], rows)


def _engine_seconds(recording: Recording, config: dict[str, Any], start: State | None) -> float:
    engine = harness.engine_for(recording, config)
    if start:
        engine.restore(start, same_session=False)
    began = time.process_time()
    for _ in play(engine, recording, finish=False):
        pass
    return time.process_time() - began


def _cost(repeats: range) -> None:
    """Time each g.tec session cold and from the next one's model, in turn. The fastest counts."""
    names = list(_LABS["gtec"])
    setups = {
        "a speller with its classifier": (_load, _CONFIG),
        "its targets alone": (sessions.load, sessions.config(names[0])),
    }
    rows = []
    for title, (load, config) in setups.items():
        seconds = []
        for name, donor in zip(names, [*names[1:], names[0]], strict=True):
            model = _played(load(donor), config, None)[1].state()
            pairs = [
                [_engine_seconds(load(name), config, start) for start in (None, model)]
                for _ in repeats
            ]
            seconds.append(np.min(pairs, axis=0))
        cold, loaded = np.transpose(seconds)
        rows.append(
            [title, cold.mean(), loaded.mean(), loaded.sum() / cold.sum(), max(loaded / cold)]
        )
    header = ["", "seconds: cold", "with a loaded model", "ratio", "worst ratio"]
    table("The engine's time for a session", header, rows, 2)


def main() -> None:
    parts = {
        "starts": (_starts, 1),
        "days": (_days, 1),
        "raw": (_raw, 1),
        "mismatch": (_mismatch, 1),
        "latencies": (_latencies, 10),
        "children": (_children, 180),
        "idle": (_idle, 1),
        "cost": (_cost, 3),
        "size": (_size, 1),
    }
    if harness.have_data() and harness.have_data("children", "speller-panel"):
        harness.run_parts(__doc__, parts)


if __name__ == "__main__":
    main()
