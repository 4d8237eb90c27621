"""Fetching the public recordings, from a server on this machine."""

import hashlib
import io
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path

import mne
import numpy as np
import pytest
from scipy.io import savemat

from tools import conversions, datasets

CONVERTED = conversions.FILES
SET, SERIES = b"a recording", np.array([1.5, -2.1, 3], "<f4")


@pytest.fixture
def served(tmp_path, monkeypatch):
    """Serve a plain file and a table where two datasets lie, and return the first."""
    plain = tmp_path / "host/sccn/eeglab/HEAD/sample_data/a.set"
    table = tmp_path / "host/mayabarlevy/miniProject2/HEAD/brain_data_channel_one.csv"
    for path in (plain, table):
        path.parent.mkdir(parents=True)
    plain.write_bytes(SET)
    table.write_bytes(b"1.5\r\n-2.1\r\n3\r\n")
    np.save(converted := io.BytesIO(), SERIES)
    files = {"eeglab-tutorial/a.set": SET, "ecog-background/b.npy": converted.getvalue()}
    lines = [f"{hashlib.sha256(content).hexdigest()}  {name}\n" for name, content in files.items()]
    (tmp_path / "checksums").write_text("".join(lines))
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path / "host")
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(datasets, "HOST", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(datasets, "DATA", tmp_path / "data")
        monkeypatch.setattr(datasets, "CHECKSUMS", tmp_path / "checksums")
        monkeypatch.setattr(conversions, "FILES", {})
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield plain
        server.shutdown()


def test_files_are_fetched_once_with_credit_and_again_if_damaged(served, capsys):
    assert datasets.main([]) == 0
    assert "the EEGLAB project" in capsys.readouterr().out
    np.testing.assert_array_equal(np.load(datasets.DATA / "ecog-background" / "b.npy"), SERIES)
    (kept := datasets.DATA / "eeglab-tutorial" / "a.set").write_bytes(SET[:4])
    assert datasets.main(["eeglab-tutorial"]) == 0
    assert kept.read_bytes() == SET
    served.unlink()
    assert datasets.main([]) == 0


@pytest.mark.parametrize("fault", ["SHA256", "404"])
def test_a_changed_or_missing_file_is_named_and_the_rest_are_fetched(served, fault, capsys):
    served.write_bytes(b"another recording") if fault == "SHA256" else served.unlink()
    assert datasets.main([]) == 1
    [line] = [line for line in capsys.readouterr().err.splitlines() if "could not be had" in line]
    assert "eeglab-tutorial/a.set" in line
    assert fault in line
    assert [path.name for path in datasets.DATA.iterdir()] == ["ecog-background"]


def test_every_dataset_has_checksums_and_is_credited_in_the_manual():
    names = *datasets.registry().registry, *conversions.FILES
    assert {name.split("/")[0] for name in names} == set(datasets.SOURCES)
    page = (Path(__file__).parents[1] / "docs" / "benchmarks" / "data.md").read_text("utf-8")
    for name, source in datasets.SOURCES.items():
        [row] = [line for line in page.splitlines() if line.startswith(f"| `{name}`")]
        assert all(fact in row for fact in (source.repository, source.credit, source.licence))


def codes(raw, start, length=20):
    """Return the number in each label that has this start, for some samples from its onset."""
    series = np.zeros(raw.n_times)
    for mark in (mark for mark in raw.annotations if mark["description"].startswith(start)):
        at = round(mark["onset"] * raw.info["sfreq"])
        series[at : at + length] = int(mark["description"].split()[1])
    return series


def as_fingers(raw, path):
    signal = {"ecog_task": raw.get_data().T / 0.0298e-6, "fs": 1000}
    savemat(path, signal | {"cue": codes(raw, "cue", 2000), "stim": codes(raw, "move")})


def as_panel(raw, path):
    buttons, targets = codes(raw, "button"), np.zeros(raw.n_times)
    onsets = raw.annotations.onset[np.char.endswith(list(raw.annotations.description), "target")]
    targets[np.rint(256 * onsets).astype(int)] = 1
    series = {"StimulusCode": buttons, "Flashing": buttons > 0, "StimulusType": targets}
    series["Signal"] = 1e6 * raw.get_data().T
    savemat(path, {k: v.reshape(14, -1, *v.shape[1:]) for k, v in series.items()})


def as_child(raw, path):
    (path.parent / "info.txt").write_text(f"{path.name}0.eeg 2\n{path.name}.eeg 7\n")
    samples = raw.copy().resample(1000, verbose="error").get_data(units="uV")
    samples.T.astype("<f4").tofile(path.with_suffix(".eeg"))
    files = f"[Common Infos]\nCodepage=UTF-8\nDataFile={path.name}.eeg\n"
    path.with_suffix(".vhdr").write_text(
        f"Brain Vision Data Exchange Header File Version 1.0\n{files}MarkerFile={path.name}.vmrk\n"
        "DataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels=3\n"
        "SamplingInterval=1000\n[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n"
        "[Channel Infos]\nCh1=Fz,,1\nCh2=Cz,,1\nCh3=Pz,,1\n"
    )
    marks = [
        f"Mk{i}=Stimulus,S  {2 + 5 * (m['description'] == 'target')},{m['onset'] * 1e3 + 1:.0f},1,0"
        for i, m in enumerate(raw.annotations, 1)
    ]
    head = f"Brain Vision Data Exchange Marker File, Version 1.0\n{files}[Marker Infos]"
    path.with_suffix(".vmrk").write_text("\n".join([head, *marks, ""]))


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("ecog-fingers/fingers_raw.fif", as_fingers),
        ("speller-panel/C_day-1_run-1_raw.fif", as_panel),
        ("children/child-04_raw.fif", as_child),
    ],
)
def test_a_recording_is_converted_and_refused_if_its_events_differ(
    served, real_data, tmp_path, name, write, capsys
):
    """The source's file is made from the recording, in the layout that it is taken to have."""
    known, dataset = (
        mne.io.read_raw(real_data / name, preload=True, verbose="error"),
        name.split("/")[0],
    )
    source, made = datasets.SOURCES[dataset], CONVERTED[name]
    path = tmp_path / "host" / source.repository / "HEAD" / source.folder / made.source
    path.parent.mkdir(parents=True)
    write(known, path)
    conversions.FILES[name] = made._replace(fingerprint="another")
    assert datasets.main([dataset]) == 1
    assert "events are not those" in capsys.readouterr().err
    conversions.FILES[name] = made
    assert datasets.main([dataset]) == 0
    both = mne.io.read_raw(datasets.DATA / name, verbose="error"), known
    steps = [np.diff(raw.get_data()[0, 100:4000]) for raw in both]
    assert np.corrcoef(steps)[0, 1] > 0.95
    assert steps[0].std() == pytest.approx(steps[1].std(), rel=0.1)
    path.parent.rename(path.parent.with_name("gone"))
    assert datasets.main([dataset]) == 0


def test_a_persons_feedback_sessions_are_joined(served, real_data, tmp_path):
    name = "feedback/S02-epo.fif"
    known = mne.read_epochs(real_data / name, verbose="error")
    source = datasets.SOURCES["feedback"]
    folder = tmp_path / "host" / source.repository / source.revision / source.folder
    folder.mkdir(parents=True)
    for number, rows in enumerate(np.array_split(np.arange(len(known)), 5), 1):
        known[rows].save(folder / f"S02_Sess{number:02}-epo.fif", verbose="error")
    conversions.FILES[name] = CONVERTED[name]
    assert datasets.main(["feedback"]) == 0
    fetched = mne.read_epochs(datasets.DATA / name, verbose="error")
    np.testing.assert_allclose(fetched.get_data(), known.get_data(), atol=2e-6)
