"""Detection without markers: hits, timing and delay on held-out data, at equal false alarms."""

from dataclasses import replace
from typing import NamedTuple

import msgspec
import numpy as np

from stream_realign._arrays import Array
from stream_realign._core.pipeline import Pipeline
from stream_realign._core.playback import play
from stream_realign._core.settings import parse_config
from stream_realign._detection.detector import Detector
from stream_realign._detection.matched_filter import matched_filter
from stream_realign._recording import Recording
from stream_realign._simulation import evoked
from stream_realign._simulation.session import START, Session
from stream_realign.config import Onsets
from stream_realign.messages import Template
from tools import harness
from tools.harness import in_parallel, part, table

_ALLOWED = 2.0  # false alarms a minute
_HIT, _AWAY = 0.15, 0.6  # seconds from a response: a hit within one, a false alarm beyond the other
_KINDS = "mono-phasic, SNR 0.32", "bi-phasic, SNR 0.32", "16-channel EEG"
_GAINS = 0.5, 0.8, 1.0, 1.25, 2.0
_CHUNK, _TIMED = 0.01, 40  # for the delay: seconds pushed at once, and hits that are timed
HEADER = [
    "hits",
    "`detector.tsv` said",
    f"false alarms a minute, {_ALLOWED:g} asked for",
    "minutes of rest",
    "threshold chosen afterwards: hits",
    "plain",
    "timing SD, ms",
    "plain",
    "delay, ms",
]


class HeldOut(NamedTuple):
    """The columns of `HEADER`."""

    hits: float
    forecast: float
    false_alarms: float
    minutes: float
    best: float
    best_plain: float
    timing: float
    timing_plain: float
    delay: float


def _templates(training: Recording, config: dict) -> list[Template]:
    """Return the published template, and its twin with the filter made from the plain average."""
    engine = Pipeline(parse_config(config), training.channels, training.rate)
    template = harness.last([m for _, chunk in play(engine, training) for m in chunk], Template)
    model = engine.analyses.stages["latency"].groups["stimulus"].learner
    plain = matched_filter(template.arrays["average"].T, model.trials.weights, model.whitener)
    taps, rate, roughness = model.buffer.stretches(0, model.layout).scaled(plain)
    fields = {"noise_rate": rate * template.rate, "roughness": roughness}
    return [
        template,
        msgspec.structs.replace(
            template, arrays=template.arrays | {"matched_filter": taps.T}, **fields
        ),
    ]


def _delay(template: Template, test: Recording, truth: Array) -> float:
    """Return the median milliseconds of signal from a response to its detection."""
    detector, delays = Detector(template, test.channels, test.rate, _ALLOWED, Onsets()), []
    size = max(1, round(_CHUNK * test.rate))
    for start in range(0, len(test.stamps), size):
        stamps = test.stamps[start : start + size]
        for found in detector.push(test.samples[start : start + size], stamps):
            response = truth[np.abs(found.time - truth).argmin()]
            delays += [stamps[-1] - response] if abs(found.time - response) <= _AWAY else []
        if len(delays) >= _TIMED:
            break
    return 1000 * float(np.median(delays))


def _found(template: Template, test: Recording, false_alarms: float) -> Array:
    """Return each detection's time and score."""
    detector = Detector(template, test.channels, test.rate, false_alarms, Onsets())
    found = detector.push(test.samples, test.stamps)
    return np.reshape([(detection.time, detection.score) for detection in found], (-1, 2))


def _hits(times: Array, truth: Array) -> tuple[float, float]:
    """Return the share of responses that are hit after one constant offset, and the SD in ms."""
    if not len(times):
        return 0.0, np.nan
    errors = times - truth[:, None]
    nearest = errors[np.arange(len(truth)), np.abs(errors).argmin(axis=1)]
    errors -= np.median(nearest[np.abs(nearest) < _AWAY])
    nearest = errors[np.arange(len(truth)), np.abs(errors).argmin(axis=1)]
    hits = np.abs(nearest) <= _HIT
    return float(hits.mean()), 1000 * float(nearest[hits].std())


def held_out(
    recording: Recording, config: dict, latencies: Array, rest: Array | None, swapped: bool = False
) -> HeldOut:
    """Calibrate on half of the trials, and search the other half.

    `rest` is pairs of times. By default it is all that lies away from the responses.
    """
    markers = harness.marker_times(recording)
    split, responses = markers[len(markers) // 2] - 1, markers + latencies
    parts = [part(recording, -np.inf, split), part(recording, split, np.inf)]
    training, test = reversed(parts) if swapped else parts
    templates, (first, last) = _templates(training, config), test.stamps[[0, -1]]
    truth = responses[(first < responses) & (responses < last)]
    rest = np.c_[truth[:-1] + _AWAY, truth[1:] - _AWAY] if rest is None else rest
    rest = rest[(first < rest[:, 0]) & (rest[:, 1] < last)]
    minutes, afterwards = float(np.diff(rest).sum()) / 60, []

    def at_rest(found: Array) -> Array:
        return found[((rest[:, :1] < found[:, 0]) & (found[:, 0] < rest[:, 1:])).any(axis=0), 1]

    for template in templates:
        found = _found(template, test, 40)
        threshold = np.sort(np.r_[at_rest(found), np.zeros(99)])[::-1][round(_ALLOWED * minutes)]
        afterwards.append(_hits(found[found[:, 1] > threshold, 0], truth))
    asked, table = _found(templates[0], test, _ALLOWED), templates[0].arrays["detector"]
    return HeldOut(
        _hits(asked[:, 0], truth)[0],
        float(table[table[:, 0] == _ALLOWED, 1][0]),
        len(at_rest(asked)) / minutes,
        minutes,
        *np.transpose(afterwards).ravel().tolist(),
        _delay(templates[0], test, truth),
    )


def _session(kind: str, seed: int) -> Session:
    if kind == "16-channel EEG":
        return evoked.eeg(16, 200, seed, snr=0.8, spacing=4)
    return evoked.standard(kind.split("-")[0], 0.32, 300, seed, spacing=4)


def _simulated(kind: str, seed: int) -> HeldOut:
    session = _session(kind, seed)
    return held_out(session.recording, session.config, next(iter(session.latencies.values())), None)


def _changed_noise(kind: str, seed: int) -> list[float]:
    """Return the false alarms a minute on fresh noise, whose size changes after a minute."""
    session = _session(kind, seed)
    template = _templates(part(session.recording, -np.inf, START + 400), session.config)[0]
    noise = evoked.standard("mono", 0, 150, seed + 100, spacing=4).recording
    later, rates = noise.stamps > noise.stamps[0] + 60, []
    for gain in _GAINS:
        changed = replace(noise, samples=noise.samples * np.where(later, gain, 1)[:, None])
        count = np.count_nonzero(_found(template, changed, _ALLOWED)[:, 0] > noise.stamps[0] + 90)
        rates.append(60 * count / (noise.stamps[-1] - noise.stamps[0] - 90))
    return rates


def _sessions(seeds: range) -> None:
    rows = []
    for kind in _KINDS:
        found = np.array(in_parallel(_simulated, [(kind, seed) for seed in seeds]))
        rows.append([kind, *found.mean(axis=0), np.abs(found[:, 0] - found[:, 1]).max()])
    if harness.have_data("eeglab-tutorial"):
        recording = harness.real("eeglab-tutorial/*.set", "square")
        for swapped in (False, True):
            config = harness.align_config(0.1, 0.7, 0.2)
            found = held_out(recording, config, np.full(80, 0.4), None, swapped)
            name = "eeglab-tutorial" + ", halves swapped" * swapped
            rows.append([name, *found, abs(found.hits - found.forecast)])
    table("Detection without markers", ["", *HEADER, "greatest error of `detector.tsv`"], rows)


def _noise(seeds: range) -> None:
    rows = [
        [kind, *np.mean(in_parallel(_changed_noise, [(kind, seed) for seed in seeds]), axis=0)]
        for kind in _KINDS[:2]
    ]
    title = f"False alarms a minute, {_ALLOWED:g} asked for, from 30 s after the noise has changed"
    table(title, ["noise times", *_GAINS], rows, 1)


def main() -> None:
    harness.run_parts(__doc__, {"sessions": (_sessions, 6), "noise": (_noise, 4)})


if __name__ == "__main__":
    main()
