"""The public recordings that are turned into FIF as they are fetched.

FIF files hold the time at which they were written, so these are checked by their events instead.
"""

import hashlib
import io
import re
import tempfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import mne
import numpy as np
from scipy.io import loadmat

from stream_realign._arrays import Array

Read = Callable[[str], bytes]  # a file's content, by its path in the source's folder
Data = mne.io.BaseRaw | mne.BaseEpochs
Events = list[tuple[float, float, str]]  # onset, duration and label
_PANEL = ["Fz", "Cz", "P3", "Pz", "P4", "PO7", "PO8", "Oz"]
_FEEDBACK = "Fp1 Fp2 F3 Fz F4 FCz C3 Cz C4 CPz P3 Pz P4 PO7 POz PO8 O1 O2 EOG"


class Converted(NamedTuple):
    convert: Callable[[Read, str], Data]
    source: str
    fingerprint: str


def fingerprint(data: Data) -> str:
    """Identify a recording by its channels, its rate, and each event's label and millisecond.

    Epochs have their place in the file for a time.
    """
    if isinstance(data, mne.BaseEpochs):
        labels = {code: label for label, code in data.event_id.items()}
        events = [(place, labels[code]) for place, code in enumerate(data.events[:, 2])]
    else:
        times = np.rint(1000 * data.annotations.onset).tolist()
        events = sorted(zip(times, map(str, data.annotations.description), strict=True))
    described = ascii([data.ch_names, data.info["sfreq"], events])
    return hashlib.sha256(described.encode()).hexdigest()[:16]


def feedback(read: Read, person: str) -> mne.BaseEpochs:
    """A person's five sessions are joined."""
    sessions = []
    with tempfile.TemporaryDirectory() as folder:
        for number in range(1, 6):
            file = Path(folder, f"{person}_Sess{number:02}-epo.fif")
            file.write_bytes(read(file.name))
            sessions.append(mne.read_epochs(file, verbose="error").pick(_FEEDBACK.split()))
    joined = mne.concatenate_epochs(sessions, verbose="error")
    return joined.apply_baseline((None, 0), verbose="error")


def _raw(volts: Array, names: list[str], rate: float, kind: str, events: Events) -> mne.io.BaseRaw:
    raw = mne.io.RawArray(volts, mne.create_info(names, rate, kind), verbose="error")
    return raw.set_annotations(mne.Annotations(*zip(*events, strict=True)))


def _runs(codes: Array) -> list[tuple[int, int, int]]:
    """Return the start, the length and the value of each stretch of one positive code."""
    edges = np.flatnonzero(np.diff(codes.astype(int), prepend=0, append=0))
    found = zip(
        edges.tolist(), np.diff(edges).tolist(), codes[edges[:-1]].astype(int), strict=False
    )
    return [run for run in found if run[2] > 0]


def child(read: Read, name: str) -> mne.io.BaseRaw:
    """The digits 1 to 9 are shown in turn, and the one that the child chose is the target."""
    path = PurePosixPath(name)
    listed = read(f"{path.parent}/info.txt").decode(errors="replace")
    if not (chosen := re.search(rf"{re.escape(path.name)}(?:\.\w+)?\s+(\d)", listed)):
        raise ValueError(f"info.txt gives no number for {path.name}")
    with tempfile.TemporaryDirectory() as folder:
        for ending in ("vmrk", "eeg", "vhdr"):
            (file := Path(folder, f"{path.name}.{ending}")).write_bytes(read(f"{name}.{ending}"))
        raw = mne.io.read_raw_brainvision(file, preload=True, verbose="error")
    events: Events = [
        (mark["onset"], 0, "target" if digit[1] == chosen[1] else "other")
        for mark in raw.annotations
        if (digit := re.fullmatch(r"Stimulus/S +([1-9])", mark["description"]))
    ]
    volts = raw.get_data(names := ["Fz", "Cz", "Pz"])
    raw = _raw(volts - volts[:, :1], names, raw.info["sfreq"], "eeg", events)
    return raw.resample(250, method="polyphase", verbose="error")


def panel(read: Read, name: str) -> mne.io.BaseRaw:
    """Selections are stored one to a row. They are put end to end, each without its offset."""
    file = loadmat(io.BytesIO(read(name)), simplify_cells=True)
    signal, events = file["Signal"].astype(float), Events()
    rows = zip(file["StimulusCode"] * (file["Flashing"] > 0), file["StimulusType"], strict=True)
    for number, (codes, targets) in enumerate(rows):
        first = number * signal.shape[1]
        events += [(first / 256, 0, "BAD boundary")] * bool(number)
        events += [
            ((first + start) / 256, 0, f"button {code} {'target' if targets[start] else 'other'}")
            for start, _, code in _runs(codes)
        ]
    return _raw(1e-6 * np.concatenate(signal - signal[:, :1]).T, _PANEL, 256, "eeg", events)


def fingers(read: Read, name: str) -> mne.io.BaseRaw:
    """`stim` is the source's own labelling of the glove's signal."""
    file = loadmat(io.BytesIO(read(name)), simplify_cells=True)
    rate = float(file["fs"])
    events: Events = [(at / rate, n / rate, f"cue {code}") for at, n, code in _runs(file["cue"])]
    events += [(at / rate, 0, f"move {code}") for at, _, code in _runs(file["stim"])]
    return _raw(0.0298e-6 * file["ecog_task"].T, ["M1a", "M1b", "S1"], rate, "ecog", events)


FILES = {
    "children/child-01_raw.fif": Converted(
        child, "Blatnice/blastnice_20141023_21", "2969c6c127d3dad6"
    ),
    "children/child-02_raw.fif": Converted(
        child, "Blatnice/blatnice20141023_11", "a743e74527a506c7"
    ),
    "children/child-03_raw.fif": Converted(
        child, "Blatnice/blatnice20141023_24", "7f5f99bf8510504d"
    ),
    "children/child-04_raw.fif": Converted(child, "DoD/DoD_2015_04", "23c6e5ff48d924fe"),
    "children/child-05_raw.fif": Converted(child, "DolniBela/DolniBela_17", "f1b8a9d96ba0c459"),
    "children/child-06_raw.fif": Converted(
        child, "Horazdovice/Horazdovice20141204_023", "8c1a2a6b58f040a7"
    ),
    "children/child-07_raw.fif": Converted(
        child, "Masarykovo/Masaryko002_20141124", "f819953a39b05f80"
    ),
    "children/child-08_raw.fif": Converted(
        child, "Stankov/Stankov_26_01_2015_11", "407f4fa6878744c8"
    ),
    "children/child-09_raw.fif": Converted(
        child, "Stankov/Stankov_26_1_2015_24", "fd08fc5d935da45a"
    ),
    "children/child-10_raw.fif": Converted(
        child, "Stankov/Stankov_26_1_2015_12", "e05d03eda1ee0241"
    ),
    "speller-panel/A_day-1_run-1_raw.fif": Converted(
        panel, "Session 2/A/A2112.mat", "9a33439df7909f78"
    ),
    "speller-panel/A_day-2_run-1_raw.fif": Converted(
        panel, "Session 3/A/1/A3132.mat", "f3c9e4ed4e3fa210"
    ),
    "speller-panel/A_day-3_run-1_raw.fif": Converted(
        panel, "Session 3/A/2/A3132.mat", "aa6c24db20ec26b9"
    ),
    "speller-panel/C_day-1_run-1_raw.fif": Converted(
        panel, "Session 2/C/C2112.mat", "73bd27ed8d46aa91"
    ),
    "speller-panel/C_day-1_run-2_raw.fif": Converted(
        panel, "Session 2/C/C2212.mat", "b9c93723f6d671fb"
    ),
    "speller-panel/D_day-1_run-1_raw.fif": Converted(
        panel, "Session 2/D/D2112.mat", "88027e83c96b4e2b"
    ),
    "speller-panel/D_day-1_run-2_raw.fif": Converted(
        panel, "Session 2/D/D2212.mat", "d68868a33758b090"
    ),
    "speller-panel/I_day-1_run-1_raw.fif": Converted(
        panel, "Session 3/I/I3132.mat", "1f7cec2bb1a9578e"
    ),
    "speller-panel/I_day-1_run-2_raw.fif": Converted(
        panel, "Session 3/I/I3232.mat", "3deb998e245144f9"
    ),
    "ecog-fingers/fingers_raw.fif": Converted(fingers, "ECoG_human.mat", "596cd2222632ef39"),
    "feedback/S02-epo.fif": Converted(feedback, "S02", "c32e954f95e7b6bd"),
    "feedback/S06-epo.fif": Converted(feedback, "S06", "a5700672cb3493f9"),
    "feedback/S07-epo.fif": Converted(feedback, "S07", "faa49dbf9e2f172e"),
    "feedback/S11-epo.fif": Converted(feedback, "S11", "cdeaf9a9199ae684"),
    "feedback/S13-epo.fif": Converted(feedback, "S13", "05c564ce94b4e44c"),
    "feedback/S14-epo.fif": Converted(feedback, "S14", "9a973e86e8fb014a"),
    "feedback/S18-epo.fif": Converted(feedback, "S18", "8d5fe6882610a6a7"),
    "feedback/S21-epo.fif": Converted(feedback, "S21", "09ae7bd1f78d4167"),
}
