"""Telling targets from other flashes on nine real sessions, beside ToeplitzLDA and xDAWN.

The engine learns online from the first part of each session, is frozen, and scores the rest.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from stream_realign._arrays import Array
from stream_realign._core.pipeline import Pipeline
from stream_realign._core.playback import in_order
from stream_realign._recording import Recording
from stream_realign._selection import Selection
from stream_realign._signal.resampling import resample
from stream_realign._simulation.speller import CONFIG, GRID, SHOWN, lit
from stream_realign.decoding import LatencyClassifier
from stream_realign.messages import Message, Quality, Score, Template
from tools import harness, spellers
from tools.classify import peers as speller_peers
from tools.harness import table

_MOVED = 0.03  # seconds: the SD by which every marker is moved
_CASES = {"half": (2, 0.0), "a fifth": (5, 0.0), "half, moved": (2, _MOVED)}
_FLASHES = (12, 24, 36, 60, 120, 180)


@dataclass(frozen=True)
class _Result:
    """Each method's scores of the markers that it did not learn."""

    labels: list[str]
    targets: Array
    scores: dict[str, Array]
    running: Quality | None  # the last before freezing

    def auc(self, method: str) -> float:
        return float(roc_auc_score(self.targets, self.scores[method]))


def _online(recording: Recording, learned: int) -> tuple[Array, Template, Quality | None]:
    """Return the later markers' ratios, with the targets' template and quality when frozen."""
    later = [(time, label.rpartition(" ")[0] + " ?") for time, label in recording.markers[learned:]]
    recording = replace(recording, markers=recording.markers[:learned] + later)
    config = CONFIG | {"classify": CONFIG["classify"] | {"unknown": ["row *", "column *", "fl*"]}}
    engine = Pipeline(config, recording.described, recording.rate, recording.unit)
    latest: dict[type, Message] = {}
    ratios, trials = {}, 0
    for markers, rows in in_order(recording, round(recording.rate / 2)):
        messages = [m for time, label in markers for m in engine.push_marker(label, time)]
        messages += engine.push_samples(recording.samples[rows], recording.stamps[rows])
        if rows.stop == len(recording.stamps):
            messages += engine.finish()
        for message in messages:
            trials += message.topic == "trial"
            if isinstance(message, Score):
                ratios[message.time] = message.log_likelihood_ratio or 0.0
            elif isinstance(message, Template | Quality) and message.condition == "target":
                latest[type(message)] = message
        if trials == learned:
            engine.analyses.set_frozen(True)
    return np.array([ratios[time] for time, _ in later]), latest[Template], latest.get(Quality)


def _filter_at_markers(recording: Recording, template: Template, learned: int) -> Array:
    taps, scores = template.arrays["matched_filter"], []
    for time, _ in recording.markers[learned:]:
        row = np.searchsorted(recording.stamps, time) + template.filter_start * recording.rate
        step = recording.rate / template.rate
        first = max(int(row - 4 * step), 0)
        near = recording.samples[first : int(row + (taps.shape[1] + 4) * step)]
        scores.append(np.vdot(resample(near - near[0], row - first, step, taps.shape[1]), taps.T))
    return np.array(scores)


def scored(name: str, case: str, seed: int, with_peers: bool = False) -> _Result:
    recording, (part, moved) = spellers.load(name), _CASES[case]
    labels, learned = [label for _, label in recording.markers], len(recording.markers) // part
    offsets = harness.offsets(seed, len(labels), moved) if moved else 0.0
    times = harness.marker_times(recording) + offsets
    recording = replace(recording, markers=list(zip(times.tolist(), labels, strict=True)))
    targets = np.array([label.endswith("target") for label in labels])
    ratios, template, quality = _online(recording, learned)
    epochs = harness.epochs_of(recording, -0.3, 0.9)
    batch = LatencyClassifier(sfreq=recording.rate, tmin=-0.3)
    batch.fit(epochs[:learned], targets[:learned])
    scores = {"`score`": ratios}
    if with_peers:
        peers = speller_peers.peer_epochs(recording)
        scores["ToeplitzLDA"] = speller_peers.toeplitz_lda(peers, targets, learned)
        scores["xDAWN"] = speller_peers.xdawn(peers, targets, learned)
    scores["`LatencyClassifier`"] = batch.decision_function(epochs[learned:])
    scores["`matched_filter`"] = _filter_at_markers(recording, template, learned)
    return _Result(labels[learned:], targets[learned:], scores, quality)


def _print_aucs(case: str, results: dict[str, _Result]) -> None:
    methods = list(next(iter(results.values())).scores)
    aucs = np.array([[result.auc(method) for method in methods] for result in results.values()])
    aucs = np.c_[aucs, aucs[:, 0] - aucs[:, 1:3].max(axis=1)]
    rows = [[name, *row] for name, row in zip(results, aucs.tolist(), strict=True)]
    header = ["", *methods, "`score` less the better peer"]
    table(f"AUC, learned from {case}", header, [*rows, ["mean", *aucs.mean(axis=0).tolist()]], 3)


def _print_calibration(results: dict[str, _Result]) -> None:
    """A ratio is calibrated if logistic regression leaves it as it is: slope 1, intercept 0."""
    rows = []
    for name, result in results.items():
        fit = LogisticRegression(C=1e6).fit(result.scores["`score`"][:, None], result.targets)
        offset = float(fit.intercept_[0] - special.logit(result.targets.mean()))
        quality = result.running
        running = "{:.2f} ({:.2f} to {:.2f})".format(quality.auc, *quality.auc_interval)
        rows.append([name, float(fit.coef_[0, 0]), offset, running, quality.auc_settled])
    header = ["", "slope", "intercept", "running `auc` when frozen", "`auc_settled`"]
    table("Calibration of the ratios, learned from half", header, rows)


def _spell(result: _Result, method: str, size: int) -> Array:
    """Return for each letter: right after each of `_FLASHES`; stopped; right then; flashes used."""
    rows = []
    for stop in range(len(result.labels), size - 1, -size):
        labels, ratios = (
            result.labels[stop - size : stop],
            result.scores[method][stop - size : stop],
        )
        meant = GRID[sum(lit(label) for label in labels if label.endswith("target")).argmax()]
        to_the_end = Selection(SHOWN, certainty=1)
        stopping = Selection(SHOWN)
        right = []
        for count, (label, ratio) in enumerate(zip(labels, ratios, strict=True), 1):
            flash = " ".join(label.split()[:2])
            score = Score(marker=flash, time=0.0, log_likelihood_ratio=ratio)
            to_the_end.add(score)
            stopping.add(score)
            right += [to_the_end.best == meant] if count in _FLASHES else []
        is_right = stopping.done and stopping.best == meant
        rows.append([*right, stopping.done, is_right, stopping.count])
    return np.array(rows)


def _print_letters(case: str, results: dict[str, _Result]) -> None:
    rows = []
    for method in ("`score`", "ToeplitzLDA"):
        size = spellers.FLASHES_PER_LETTER
        spelled = {name: _spell(results[name], method, size) for name in spellers.WITH_CODES}
        for name, letters in (spelled | {"all": np.vstack(list(spelled.values()))}).items():
            *counts, flashes = letters.sum(axis=0).tolist()
            rows.append([name, method, len(letters), *counts, round(flashes / len(letters))])
    header = ["", "", "letters", *_FLASHES, "stopped at 99 %", "of those, right", "mean flashes"]
    table(f"Letters right after so many flashes, learned from {case}", header, rows)


def main() -> None:
    options = harness.arguments(__doc__, ["half", "fifth", "moved"])
    if not harness.have_data():
        return
    for part, case in zip(("half", "fifth", "moved"), _CASES, strict=True):
        if part in options.parts:
            cases = [(name, case, options.seed, True) for name in spellers.SESSIONS]
            found = harness.in_parallel(scored, cases)
            results = dict(zip(spellers.SESSIONS, found, strict=True))
            _print_aucs(case, results)
            _print_letters(case, results)
            if part == "half":
                _print_calibration(results)


if __name__ == "__main__":
    main()
