"""How much each constant of the default estimator matters: jitter reduction at other values."""

from importlib import import_module
from unittest import mock

import numpy as np

from stream_realign._simulation import evoked
from tools import harness
from tools.harness import published, run
from tools.latency import sessions

_SESSIONS = ("eeglab-tutorial", "gtec-S1", "gtec-S2", "bnci-s9", "simulated")
_OTHER_VALUES = {
    "estimators._bayes.m_step": {"KEPT_NOISE": (0.5, 1.0), "MOST_MASS": (1.0, 100.0)},
    "estimators._interface": {"_GROWTH": (0.2, 0.02)},
    "_signal.sample_weights": {
        "LOCAL": (0.12, 0.5),
        "_CLEAN_SHARE": (0.6,),
        "_MARGINS": (np.array([1.0, 1.0]), np.array([2.0, 3.0])),
    },
    "_signal.shrinkage": {"MAX_RANK": (3,)},
    "_signal.whitening": {"_RIDGE": (25.0,)},
}


def _score(name: str, seed: int) -> float:
    if name == "simulated":
        session = evoked.standard(("mono", "bi")[seed % 2], 0.4, seed=seed, rate=250, spacing=2)
        recording, config, truth = session.recording, session.config, session.latencies["response"]
    else:
        (recording, truth), config = sessions.moved(name, seed), sessions.config(name)
    return sessions.recovered(published(run(recording, config), "response", "shift"), truth)


def _scores(seeds: range) -> np.ndarray:
    return np.array([np.mean([_score(name, seed) for seed in seeds]) for name in _SESSIONS])


def _changed(module: str, constant: str, value: object, seeds: range) -> np.ndarray:
    with mock.patch.object(import_module(f"stream_realign.{module}"), constant, value):
        return _scores(seeds)


def _constants(seeds: range) -> None:
    usual = _scores(seeds)
    cases = [
        (module, constant, value, seeds)
        for module, constants in _OTHER_VALUES.items()
        for constant, values in constants.items()
        for value in values
    ]
    rows = [["the defaults", "", "", *usual, usual.mean()]]
    for (module, constant, value, _), found in zip(
        cases, harness.in_parallel(_changed, cases), strict=True
    ):
        default = getattr(import_module(f"stream_realign.{module}"), constant)
        changes = [f"{change:+.3f}" for change in (*(found - usual), np.mean(found - usual))]
        rows.append([f"`{constant}`", str(default), str(value), *changes])
    header = ["constant", "default", "tried", *_SESSIONS, "mean"]
    harness.table(f"Change in jitter reduction, {len(seeds)} seeds", header, rows, 3)


def main() -> None:
    if harness.have_data():
        harness.run_parts(__doc__, {"constants": (_constants, 4)})


if __name__ == "__main__":
    main()
