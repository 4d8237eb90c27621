"""The signals and configs behind the stored folders. They must never change.

They do not use the package's simulator, which may. NumPy keeps `RandomState` the same for ever.
"""

from dataclasses import replace

import numpy as np

from stream_realign._recording import Recording

START = 1000.0
FIRST, NEXT = 0, 1  # seeds: the session that was stored, and a later one of the same participant
BETWEEN = 2  # the seed of a stored session that began from the first one's model
NEXT_TRIALS = 12


def _bump(times, centre, sd):
    return np.exp(-0.5 * ((times - centre) / sd) ** 2)


def _recording(samples, rate, channels, events):
    return Recording(
        samples=samples.astype(np.float32),
        stamps=START + np.arange(len(samples)) / rate,
        rate=rate,
        channels=channels,
        markers=[(START + float(event), "stimulus") for event in events],
        unit="uV",
        name="amplifier",
    )


def _evoked(seed, trials, channels, *components):
    """Each component is (peak time, width, largest shift, microvolts on each channel)."""
    random, rate = np.random.RandomState(seed), 64.0
    events = 2 + 1.5 * np.arange(trials)
    times = np.arange(round((events[-1] + 2) * rate)) / rate
    samples = random.standard_normal((len(times), len(channels)))
    for peak, sd, shift, pattern in components:
        peaks = events + peak + random.uniform(-shift, shift, trials)
        samples += np.outer(_bump(times[:, None], peaks, sd).sum(axis=1), pattern)
    return _recording(samples, rate, channels, events)


def p3(seed, trials):
    return _evoked(seed, trials, ["Cz", "Pz"], (0.35, 0.05, 0.1, [4, 8]))


def n1_p3(seed, trials):
    n1, late = (0.12, 0.025, 0.03, [-9, -2]), (0.42, 0.04, 0.07, [2, 9])
    return _evoked(seed, trials, ["Cz", "Pz"], n1, late)


def eye(seed, trials):
    """The response is on the EOG channel alone, so latencies are found only if that is used."""
    return _evoked(seed, trials, ["Cz", "Pz", "EOG"], (0.35, 0.05, 0.1, [0, 0, 8]))


def in_turn(seed, trials):
    """Two conditions. The second's markers come 40 ms early, so its response seems later."""
    recording = p3(seed, trials)
    times = [time for time, _ in recording.markers]
    markers = [(t - 0.04, "other") if i % 2 else (t, "stimulus") for i, t in enumerate(times)]
    return replace(recording, markers=markers)


def oddball(seed, trials):
    """Every third marker has a response."""
    recording, random = p3(seed, trials), np.random.RandomState(seed + 100)
    for number, (time, _) in enumerate(recording.markers):
        if number % 3:
            rows = (time <= recording.stamps) & (recording.stamps < time + 1)
            recording.samples[rows] = random.standard_normal((rows.sum(), 2))
            recording.markers[number] = time, "other"
    return recording


def bursts(seed, trials):
    random, rate = np.random.RandomState(seed), 400.0
    events = 2 + 1.2 * np.arange(trials)
    times = np.arange(round((events[-1] + 2) * rate)) / rate
    samples = random.standard_normal((len(times), 3))
    for column, usual in enumerate([0.12, 0.25]):
        since = times[:, None] - events - usual - random.uniform(-0.04, 0.04, trials)
        samples[((since >= 0) & (since < 0.15)).any(axis=1), column] *= 8
    return _recording(samples, rate, ["G1", "G2", "G3"], events)


def _align(**more):
    return {"align": {"components": {"p3": {"window": [0.15, 0.55], "max_shift": 0.15}}} | more}


_TWO = {
    "n1": {"window": [0.04, 0.2], "max_shift": 0.05},
    "p3": {"window": [0.3, 0.55], "max_shift": 0.1},
}
_SOUGHT = {"part": {"window": [0.0, 0.6], "max_shift": 0.1}}
_BURST = {"burst": {"window": [0.1, 0.4], "max_shift": 0.08}}
_ONSETS = {"onsets": {"baseline": [-0.5, 0], "task": [0, 0.5], "mains": "none"}}

# name: (signal, trials, config without its conditions)
FOLDERS = {
    "bayes": (p3, 30, _align(memory=20)),
    "components": (n1_p3, 24, _align(components=_TWO, rate=64)),
    "woody": (p3, 20, _align(method="woody")),
    "onsets": (bursts, 30, _ONSETS),
    "eog": (eye, 20, _align()),
    "killed": (p3, 24, _align()),
    "calibrating": (p3, 5, _align()),
}
MODELS = {
    "improved_woody": (p3, 12, _align(method="improved_woody")),
    "dvca": (n1_p3, 12, _align(method="dvca", components=_TWO, rate=64)),
    "maxcorr_tuned": (p3, 20, _align(method="maxcorr", tune={"smoothing": [0.1, 0.2]})),
    "joint_ml": (p3, 12, _align(method="joint_ml")),
    "qda": (p3, 12, _align(method="qda")),
    "discovered": (n1_p3, 32, _align(components=_SOUGHT, discover=True)),
    "envelope": (bursts, 20, _align(components=_BURST, feature="envelope") | _ONSETS),
}
_BOTH = {"conditions": {"target": ["stimulus"], "other": ["other"]}}
_CLASSIFY = {"classify": {"target": "target", "other": "other", "unknown": ["item *"]}}
_ALARMS = {"onsets": _ONSETS["onsets"] | {"false_alarms": 2}}
# Folders that only 0.2.0 could write. `carried` began with `--model`, from the folder `bayes`.
SINCE_0_2 = {
    "contrast": (in_turn, 40, _BOTH | _align(memory=20, contrasts=[["target", "other"]])),
    "classifier": (oddball, 60, _BOTH | _align() | _CLASSIFY),
    "alarms": (bursts, 20, _ALARMS),
    "carried": (p3, 6, _align(memory=20)),
}
# Folders that only 7eee4fe could write. Each began with `--model`, as `STARTS` says.
SINCE_POOLS = {
    "continued": (p3, 24, _align(memory=20)),
    "frozen": (p3, 12, _align(memory=20)),
    "woody_continued": (p3, 12, _align(method="woody")),
    "classifier_continued": (oddball, 36, _BOTH | _align() | _CLASSIFY),
    "pooled": (oddball, 36, _BOTH | _align() | _CLASSIFY),
    "pooled_frozen": (oddball, 9, _BOTH | _align() | _CLASSIFY),
}
STARTS = {
    "carried": ["--model", "bayes"],
    "continued": ["--model", "bayes"],
    "frozen": ["--model", "bayes", "--frozen"],
    "woody_continued": ["--model", "woody"],
    "classifier_continued": ["--model", "classifier"],
    "pooled": ["--model", "pool.npz"],
    "pooled_frozen": ["--model", "pool.npz", "--frozen"],
}
POOL_SEEDS = (3, 4, 5)  # of the `classifier` sessions in the pool
CASES = FOLDERS | MODELS | SINCE_0_2 | SINCE_POOLS
LATEST = "0.2.0-7eee4fe"  # it kept the version number of the release before it
RELEASES = {
    "0.1.0": [*FOLDERS, *MODELS],
    "0.2.0": [name for name in FOLDERS | MODELS | SINCE_0_2 if name != "eog"],
    LATEST: [name for name in CASES if name != "eog"],
}


def config_of(name):
    return {"conditions": {"target": ["stimulus"]}} | CASES[name][2]


def next_session(name):
    return CASES[name][0](NEXT, NEXT_TRIALS)
