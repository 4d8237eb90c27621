"""Detection without markers: hits, timing and delay on held-out data."""

from dataclasses import replace
from typing import NamedTuple

import msgspec
import numpy as np

from stream_realign._arrays import Array
from stream_realign._core.pipeline import Pipeline
from stream_realign._core.playback import play
from stream_realign._core.settings import parse_config
from stream_realign._detection.detector import GivenTemplates
from stream_realign._detection.matched_filter import matched_filters
from stream_realign._detection.rest import scaled
from stream_realign._latency.running import describe_filters
from stream_realign._recording import Recording
from stream_realign._simulation import evoked
from stream_realign._simulation.evoked import bump
from stream_realign._simulation.session import START, Session
from stream_realign.messages import Detection, Template
from tools import harness
from tools.harness import in_parallel, part, table

ALLOWED = 2.0  # false alarms a minute
_HIT = 0.15  # seconds from a response
_AWAY = 0.6  # seconds from any response, beyond which a detection is a false alarm
_IN_TIME = -0.4, 0.3  # seconds from a response, between which it must be decided
_KINDS = "mono-phasic, SNR 0.32", "bi-phasic, SNR 0.32", "16-channel EEG"
_GAINS = 0.04, 0.5, 0.8, 1.0, 1.25, 2.0
HEADER = [
    "decided in time",
    "hits",
    "`detector.tsv` said",
    "delay, ms",
    "delay from `time`, ms",
    "`detector.tsv` said",
    "timing SD, ms",
    f"false alarms a minute, {ALLOWED:g} asked for",
    "minutes of rest",
]


class HeldOut(NamedTuple):
    """The columns of `HEADER`."""

    in_time: float
    hits: float
    forecast: float
    delay: float
    own_delay: float
    forecast_delay: float
    timing: float
    false_alarms: float
    minutes: float


def calibrated(training: Recording, config: dict, plain: bool = False) -> dict[str, Template]:
    """Return the last templates. With `plain`, their filters are the marker-locked ones."""
    engine = Pipeline(config, training.channels, training.rate)
    messages = [message for _, chunk in play(engine, training) for message in chunk]
    templates = {each.condition: each for each in messages if isinstance(each, Template)}
    for name, template in templates.items() if plain else ():
        model = engine.analyses.stages["latency"].groups[name].learner
        average = template.arrays["average"]
        modelled = matched_filters(average.T, model.trials.weights, model.whitener)
        early, whole = (scaled(each, model.buffer.stretches(), model.layout) for each in modelled)
        fields, arrays = describe_filters(early, whole, model.layout)
        arrays |= {"realigned": average[None], "locked": 0 * average}
        arrays = template.arrays | arrays
        templates[name] = msgspec.structs.replace(template, arrays=arrays, **fields)
    return templates


def detections(
    templates: dict[str, Template],
    test: Recording,
    false_alarms: float = ALLOWED,
    size: int | None = None,
) -> list[Detection]:
    """Search a recording as `detect` does, in chunks of some `size`."""
    first = next(iter(templates.values()))
    config = harness.align_config(0.1, 0.7, 0.2)
    config["align"] |= {"feature": first.feature, "rate": first.rate}
    config |= {"conditions": {n: [n] for n in templates}, "detect": {"false_alarms": false_alarms}}
    given = GivenTemplates(templates)
    engine = Pipeline(parse_config(config), test.described, test.rate, given=given)
    return [each for _, chunk in play(engine, replace(test, markers=[]), size) for each in chunk]


def nearest(found: list[Detection], truth: Array) -> tuple[Array, Array]:
    """Return each response's nearest detection, and its error after one constant offset."""
    errors = np.array([each.time for each in found]) - truth[:, None]
    rows = np.arange(len(truth))
    closest = errors[rows, np.abs(errors).argmin(axis=1)]
    errors -= np.median(closest[np.abs(closest) < _AWAY])
    places = np.abs(errors).argmin(axis=1)
    return places, errors[rows, places]


def halves(recording: Recording, swapped: bool) -> tuple[Recording, Recording]:
    markers = harness.marker_times(recording)
    split = markers[len(markers) // 2] - 1
    first, second = part(recording, -np.inf, split), part(recording, split, np.inf)
    return (second, first) if swapped else (first, second)


def held_out(
    recording: Recording,
    config: dict,
    latencies: Array,
    rest: Array | None,
    swapped: bool = False,
    plain: bool = False,
) -> HeldOut:
    """Calibrate on half of the trials, and search the other half.

    `rest` is pairs of times. By default it is all that lies away from the responses.
    """
    training, test = halves(recording, swapped)
    responses = harness.marker_times(recording) + latencies
    first, last = test.stamps[[0, -1]]
    truth = responses[(first < responses) & (responses < last)]
    rest = np.c_[truth[:-1] + _AWAY, truth[1:] - _AWAY] if rest is None else rest
    rest = rest[(first < rest[:, 0]) & (rest[:, 1] < last)]
    minutes = float(np.diff(rest).sum()) / 60

    templates = calibrated(training, config, plain)
    forecast = next(iter(templates.values())).arrays["detector"]
    said = forecast[forecast[:, 0] == ALLOWED][0]
    found = detections(templates, test)
    times, decided = np.transpose([(each.time, each.decided) for each in found])
    places, errors = nearest(found, truth)
    is_hit = np.abs(errors) <= _HIT
    delays = decided - truth[:, None]
    return HeldOut(
        in_time=float(((_IN_TIME[0] <= delays) & (delays <= _IN_TIME[1])).any(axis=1).mean()),
        hits=float(is_hit.mean()),
        forecast=float(said[3 if plain else 1]),
        delay=1000 * float(np.median((decided[places] - truth)[np.abs(errors) < _AWAY])),
        own_delay=1000 * float(np.median((decided - times)[places][is_hit])),
        forecast_delay=1000 * float(said[6 if plain else 5]),
        timing=1000 * float(errors[is_hit].std()),
        false_alarms=float(((rest[:, :1] < times) & (times < rest[:, 1:])).sum()) / minutes,
        minutes=minutes,
    )


def told_apart(seed: int, likeness: float, trials: int = 200) -> tuple[float, float, float]:
    """Return the share of responses found, of those named rightly, and their mean probability.

    The two have one time course, and scalp patterns whose correlation is `likeness`.
    """
    noise = evoked.eeg(16, trials, seed, snr=0, spacing=3).recording
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.standard_normal((16, 2)))[0].T
    patterns = np.array([axes[0], likeness * axes[0] + np.sqrt(1 - likeness**2) * axes[1]])
    markers = harness.marker_times(noise)
    kinds = rng.permutation(len(markers)) % 2
    peaks = markers + rng.normal(0.4, 0.04, len(markers))
    waves = [sum(bump(noise.stamps, peak, 0.06) for peak in peaks[kinds == k]) for k in (0, 1)]
    samples = noise.samples + 2 * noise.samples.std() * np.transpose(waves) @ patterns
    labels = ["ab"[kind] for kind in kinds]
    recording = replace(noise, samples=samples, markers=list(zip(markers, labels, strict=True)))

    training, test = halves(recording, False)
    config = harness.align_config(0.1, 0.7, 0.2) | {"conditions": {"a": ["a"], "b": ["b"]}}
    found = detections(calibrated(training, config), test)
    later = peaks > test.stamps[0]
    places, errors = nearest(found, peaks[later])
    pairs = zip(places, np.array(labels)[later], errors, strict=True)
    hits = [(found[place], label) for place, label, error in pairs if abs(error) <= _HIT]
    right = np.mean([each.condition == label for each, label in hits])
    said = np.mean([each.probabilities[each.condition] for each, _ in hits])
    return len(hits) / later.sum(), float(right), float(said)


def _session(kind: str, seed: int) -> Session:
    if kind == "16-channel EEG":
        return evoked.eeg(16, 200, seed, snr=0.8, spacing=4)
    return evoked.standard(kind.split("-")[0], 0.32, 300, seed, spacing=4)


def _simulated(kind: str, seed: int, plain: bool) -> HeldOut:
    session = _session(kind, seed)
    latencies = next(iter(session.latencies.values()))
    return held_out(session.recording, session.config, latencies, None, plain=plain)


def _changed_noise(kind: str, seed: int) -> list[float]:
    """Return the false alarms a minute on fresh noise, whose size changes after a minute."""
    session = _session(kind, seed)
    templates = calibrated(part(session.recording, -np.inf, START + 400), session.config)
    noise = evoked.standard("mono", 0, 150, seed + 100, spacing=4).recording
    later = noise.stamps > noise.stamps[0] + 60
    rates = []
    for gain in _GAINS:
        changed = replace(noise, samples=noise.samples * np.where(later, gain, 1)[:, None])
        count = sum(each.time > noise.stamps[0] + 90 for each in detections(templates, changed))
        rates.append(60 * count / (noise.stamps[-1] - noise.stamps[0] - 90))
    return rates


def _sessions(seeds: range) -> None:
    rows = []
    for kind in _KINDS:
        for plain in (False, True):
            found = np.array(in_parallel(_simulated, [(kind, seed, plain) for seed in seeds]))
            worst = np.abs(found[:, 1] - found[:, 2]).max()
            rows.append([kind + ", plain" * plain, *found.mean(axis=0), worst])
    if harness.have_data("eeglab-tutorial"):
        recording = harness.real("eeglab-tutorial/*.set", "square")
        config = harness.align_config(0.1, 0.7, 0.2)
        for swapped in (False, True):
            found = held_out(recording, config, np.full(80, 0.4), None, swapped)
            name = "eeglab-tutorial" + ", halves swapped" * swapped
            rows.append([name, *found, abs(found.hits - found.forecast)])
    table("Detection without markers", ["", *HEADER, "greatest error of its hits"], rows)


def _noise(seeds: range) -> None:
    rows = [
        [kind, *np.mean(in_parallel(_changed_noise, [(kind, seed) for seed in seeds]), axis=0)]
        for kind in _KINDS[:2]
    ]
    title = f"False alarms a minute, {ALLOWED:g} asked for, from 30 s after the noise has changed"
    table(title, ["noise times", *map(str, _GAINS)], rows, 1)


def _conditions(seeds: range) -> None:
    rows = []
    for likeness in (0.0, 0.5, 0.8):
        found = np.array(in_parallel(told_apart, [(seed, likeness) for seed in seeds]))
        rows.append([likeness, *found.mean(axis=0), found[:, 1].min()])
    header = ["patterns' correlation", "hits", "named rightly", "mean probability", "worst seed"]
    table("Two responses with different scalp patterns", header, rows)


def main() -> None:
    parts = {"sessions": (_sessions, 6), "noise": (_noise, 4), "conditions": (_conditions, 4)}
    harness.run_parts(__doc__, parts)


if __name__ == "__main__":
    main()
