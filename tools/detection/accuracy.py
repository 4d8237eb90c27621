"""Detection without markers: hits, timing and delay on held-out data, at equal false alarms."""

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
from stream_realign.config import Onsets
from stream_realign.messages import Template
from tools import harness
from tools.harness import in_parallel, part, table

_ALLOWED = 2.0  # false alarms a minute
_HIT, _AWAY = 0.15, 0.6  # seconds from a response: a hit within one, a false alarm beyond the other
_CHUNK, _TIMED = 0.01, 40  # for the delay: seconds pushed at once, and hits that are timed


def _templates(training: Recording, config: dict) -> list[Template]:
    """Return the published template, and its twin with the filter made from the plain average."""
    engine = Pipeline(parse_config(config), training.channels, training.rate)
    template = harness.last([m for _, chunk in play(engine, training) for m in chunk], Template)
    model = engine.analyses.stages["latency"].groups["stimulus"].models.calibration
    taps, _ = matched_filter(template.arrays["average"].T, model.trials.weights, model.whitener)
    return [
        template,
        msgspec.structs.replace(template, arrays=template.arrays | {"matched_filter": taps.T}),
    ]


def _score(template: Template, test: Recording, truth: Array) -> list[float]:
    """Return hit rate and timing SD at the allowed false alarms, and those had when asked for."""
    found = Detector(template, test.channels, test.rate, 40, Onsets()).push(
        test.samples, test.stamps
    )
    times, scores = np.transpose([(d.time, d.score) for d in found])
    nearest = np.abs(times[:, None] - truth).argmin(axis=1)
    errors = times - truth[nearest]
    false = np.abs(errors) > _AWAY
    minutes = (test.stamps[-1] - test.stamps[0] - 2 * _AWAY * len(truth)) / 60
    threshold = np.sort(np.r_[scores[false], np.zeros(99)])[::-1][round(_ALLOWED * minutes)]
    errors -= np.median(errors[~false])
    hits = (scores > threshold) & (np.abs(errors) <= _HIT)
    asked = Detector(template, test.channels, test.rate, _ALLOWED, Onsets()).push(
        test.samples, test.stamps
    )
    had = sum(np.abs(d.time - truth).min() > _AWAY for d in asked) / minutes
    return [len(set(nearest[hits])) / len(truth), 1000 * errors[hits].std(), had]


def _delay(template: Template, test: Recording, truth: Array) -> float:
    """Return the median milliseconds of signal from a response to its detection."""
    detector, delays = Detector(template, test.channels, test.rate, _ALLOWED, Onsets()), []
    size = max(1, round(_CHUNK * test.rate))
    for start in range(0, len(test.stamps), size):
        stamps = test.stamps[start : start + size]
        for found in detector.push(test.samples[start : start + size], stamps):
            response = truth[np.abs(found.time - truth).argmin()]
            delays += [stamps[-1] - response] if abs(found.time - response) <= _HIT else []
        if len(delays) >= _TIMED:
            break
    return 1000 * float(np.median(delays))


def _held_out(recording: Recording, config: dict, latencies: Array) -> Array:
    """Train on the first half of the trials and test on the second."""
    markers = np.array([time for time, _ in recording.markers])
    half = len(markers) // 2
    split = markers[half] - 1
    templates = _templates(part(recording, -np.inf, split), config)
    test = part(recording, split, np.inf)
    truth = (markers + latencies)[half:]
    realigned, plain = (_score(template, test, truth) for template in templates)
    return np.array(
        [
            realigned[0],
            plain[0],
            realigned[1],
            plain[1],
            realigned[2],
            _delay(templates[0], test, truth),
        ]
    )


def _simulated(kind: str, seed: int) -> Array:
    if kind == "16-channel EEG":
        session = evoked.eeg(16, 200, seed, snr=0.8, spacing=4)
    else:
        session = evoked.standard(kind.split("-")[0], 0.32, 300, seed, spacing=4)
    return _held_out(session.recording, session.config, next(iter(session.latencies.values())))


def main() -> None:
    options = harness.arguments(__doc__, ["simulated", "real"])
    results = {}
    if "simulated" in options.parts:
        for kind in ("mono-phasic, SNR 0.32", "bi-phasic, SNR 0.32", "16-channel EEG"):
            results[kind] = np.mean(
                in_parallel(_simulated, [(kind, options.seed + s) for s in range(6)]), axis=0
            )
    if "real" in options.parts and harness.have_data():
        recording = harness.real("eeglab-tutorial/*.set", "square")
        config = harness.align_config(0.1, 0.7, 0.2)
        results["eeglab-tutorial (timing against the marker)"] = _held_out(
            recording, config, np.full(80, 0.4)
        )
    rows = [[kind, *figures] for kind, figures in results.items()]
    header = [
        "",
        "hits, realigned",
        "hits, plain",
        "timing SD in ms, realigned",
        "timing SD, plain",
        f"false alarms a minute, {_ALLOWED:g} asked for",
        "response to `detection`, ms",
    ]
    table(f"Detection at {_ALLOWED:g} false alarms a minute", header, rows)


if __name__ == "__main__":
    main()
