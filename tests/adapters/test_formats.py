"""What MNE's formats, BIDS and MATLAB files say of channels, gaps and markers."""

import importlib.util
import json
import struct
from collections import Counter
from dataclasses import replace

import edfio
import mne
import numpy as np
import pytest
import scipy.io

from stream_realign import UserError
from stream_realign._acquisition.channels.selection import select_channels
from stream_realign._adapters.files import mne_formats
from stream_realign._adapters.files.bids import bids_recordings
from stream_realign._adapters.files.recordings import read_recording
from stream_realign._channels import Channel
from tests.adapters.test_recordings import config

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:mne")


@pytest.fixture(autouse=True)
def quiet():
    with mne.use_log_level("error"):
        yield


def make_raw(annotations=(), **triggers):
    """Ten seconds of Cz, Pz and an eye channel. Each trigger channel is {sample: code}."""
    data = np.random.default_rng(0).normal(0, 1e-5, (3 + len(triggers), 1000))
    for row, codes in enumerate(triggers.values(), 3):
        data[row] = 0
        data[row, list(codes)] = list(codes.values())
    kinds = ["eeg", "eeg", "eog"] + ["stim"] * len(triggers)
    raw = mne.io.RawArray(data, mne.create_info(["Cz", "Pz", "E3", *triggers], 100, kinds))
    return raw.set_annotations(
        mne.Annotations(*zip(*annotations, strict=True)) if annotations else None
    )


def read(raw, folder, **sections):
    raw.save(folder / "a_raw.fif", fmt="double", overwrite=True)
    return read_recording(folder / "a_raw.fif", config(**sections))


def spans(recording):
    return [(round(low, 3), round(high, 3)) for low, high, _ in recording.bad_spans]


def test_types_bad_marks_and_positions(tmp_path):
    raw = make_raw(Port={})
    raw.info["bads"] = ["Pz"]
    raw.info["chs"][0]["loc"][:3] = 0, 0.015625, 0.125
    assert [replace(c, unit="") for c in read(raw, tmp_path).described] == [
        Channel("Cz", "eeg", position=(0, 0.015625, 0.125)),
        Channel("Pz", "eeg", bad=True),
        Channel("E3", "eog"),
        Channel("Port", "stim"),
    ]


def test_bad_spans_and_joins_are_gaps_unless_a_condition_asks_for_them(tmp_path):
    first = make_raw([(1, 0, "go"), (2, 0.5, "BAD_blink"), (3, 0, "badge"), (4, 0, "bad word")])
    joined = mne.concatenate_raws([first, make_raw([(1, 7, "boundary")])])
    recording = read(joined, tmp_path)
    assert recording.markers == [(1, "go"), (3, "badge")]
    assert spans(recording) == [(2, 2.5), (4, 4), (10, 10), (11, 11)]
    assert (4, "bad word") in read(joined, tmp_path, conditions={"a": "bad word"}).markers


def test_every_trigger_channel_is_read_and_each_event_once(tmp_path):
    raw = make_raw([(1, 0, "7"), (2, 0, "S 8")], A={100: 7, 200: 8}, B={300: 2**24 + 1})
    recording = read(raw, tmp_path, conditions={"a": ["S 8", 8]})
    assert recording.markers == [(1, "7"), (2, "S 8"), (3, "16777217")]
    lines = make_raw(STI001={100: 5}, STI002={100: 5, 200: 5}, STI101={100: 3, 200: 2})
    assert read(lines, tmp_path).markers == [(1, "3"), (2, "2")]


def write_edf(path, annotations):
    signal = edfio.EdfSignal(np.sin(np.arange(400.0)), 100, label="Cz", physical_dimension="uV")
    notes = [edfio.EdfAnnotation(onset, None, text) for onset, text in annotations]
    edfio.Edf([signal], annotations=notes).write(path)
    return path.read_bytes()


def test_edf_annotations_in_latin_1_or_utf_8(tmp_path):
    content = write_edf(tmp_path / "a.edf", [(1, "grXn"), (2, "grün")])
    (tmp_path / "a.edf").write_bytes(content.replace(b"grXn", "grün".encode("latin-1")))
    assert read_recording(tmp_path / "a.edf").markers == [(1, "grün"), (2, "grün")]


def test_a_pause_in_an_edf_is_a_gap_and_later_events_keep_their_samples(tmp_path):
    content = write_edf(tmp_path / "a.edf", [(0.5, "go"), (3.5, "go")]).replace(b"EDF+C", b"EDF+D")
    for before, after in (b"+2\x14", b"+7\x14"), (b"+3\x14", b"+8\x14"), (b"+3.5", b"+8.5"):
        content = content.replace(before, after)
    (tmp_path / "a.edf").write_bytes(content)
    recording = read_recording(tmp_path / "a.edf")
    assert (recording.markers, recording.notes) == ([(0.5, "go"), (8.5, "go")], [])
    assert (recording.stamps[[199, 200, 350]].tolist(), spans(recording)) == (
        [1.99, 7, 8.5],
        [(2, 2)],
    )


@pytest.mark.parametrize("name", ["a-epo.fif", "a.set"])
def test_epochs_are_read_in_turn(name, tmp_path):
    events = np.array([[200, 0, 1], [230, 0, 2], [700, 0, 1]])
    epochs = mne.Epochs(make_raw(), events, {"left": 1, "right": 2}, baseline=None, preload=True)
    (epochs.export if name == "a.set" else epochs.save)(tmp_path / name)
    recording = read_recording(tmp_path / name)
    assert [label for _, label in recording.markers] == ["left", "right", "left"]
    zeros = np.searchsorted(recording.stamps, [time - 1e-6 for time, _ in recording.markers])
    np.testing.assert_allclose(recording.samples[zeros, 0], 1e6 * epochs.get_data()[:, 0, 20], 1e-5)
    assert (recording.epoch, len(recording.bad_spans)) == (pytest.approx((-0.2, 0.5)), 4)


def test_an_eeglab_epoch_is_labelled_by_the_event_at_its_zero(tmp_path):
    events = [(1, 21, "go"), (1, 50, "rt"), (2, 92, "go")]  # the epoch, a sample from 1, the type
    fields = {"nbchan": 2, "trials": 2, "pnts": 71, "srate": 100.0, "xmin": -0.2, "xmax": 0.5}
    fields["data"], fields["chanlocs"] = np.ones((2, 71, 2)), np.zeros(0)
    fields["event"] = np.rec.fromrecords(events, names="epoch,latency,type")
    fields["epoch"] = np.array(
        [(np.array(["go", "rt"], object),), ("go",)], [("eventtype", object)]
    )
    scipy.io.savemat(tmp_path / "a.set", fields)
    assert [label for _, label in read_recording(tmp_path / "a.set").markers] == ["go", "go"]


@pytest.mark.parametrize("kind", ["<i2", "<i4"])
def test_neuroscan_samples_of_either_width(kind, tmp_path):
    values = np.random.default_rng(0).integers(-300, 300, (400, 3)).astype(kind)
    header = bytearray(900 + 3 * 75)
    struct.pack_into("<H4xH", header, 370, 3, 100)
    struct.pack_into("<i", header, 886, len(header) + values.nbytes)
    for channel in range(3):
        start = 900 + 75 * channel
        struct.pack_into("<2s17xff", header, start, b"E%d" % channel, channel, channel**2)
        struct.pack_into("<f8xf", header, start + 59, 204.8, 1)
    event = struct.pack("<BiiHBBi", 1, 8, 0, 7, 0, 0, len(header) + values[:101].nbytes)
    (tmp_path / "a.cnt").write_bytes(header + values.tobytes() + event)
    recording = read_recording(tmp_path / "a.cnt")
    np.testing.assert_allclose(recording.samples, values, rtol=1e-5)
    assert recording.markers == [(1, "7")]


@pytest.mark.parametrize(
    ("name", "content", "cure"),
    [
        ("a.cnt", b"RIFF\x0c\0\0\0CNT 12345678", "pip install antio"),
        ("a.set", b"MATLAB 7.3 MAT-file", "pip install pymatreader"),
        ("a.cdt", b"", "`formats` extra"),
        ("a.cnt", b"RIFF\xff\xff\0\0CNT ", "cut short"),
        ("a.cnt", b"words", "neither a Neuroscan nor an ANT file"),
        ("a.vhdr", b"words", "lie beside it"),
        ("a.mat", b"words", "'-v7'"),
    ],
)
def test_a_file_that_cannot_be_read_names_the_cure(name, content, cure, tmp_path, monkeypatch):
    def missing(path, **options):
        raise RuntimeError("a module could not be imported")

    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    monkeypatch.setattr(mne.io, "read_raw_ant", missing)
    (tmp_path / name).write_bytes(content)
    with pytest.raises(UserError, match=cure):
        read_recording(tmp_path / name)


def test_matlab(tmp_path):
    y, codes = np.arange(120.0).reshape(40, 3), np.isin(np.arange(40), [10, 11]) * -1.0
    scipy.io.savemat(tmp_path / "a.mat", {"y": y.T, "fs": 20, "trig": codes, "other": -2 * codes})
    recording = read_recording(tmp_path / "a.mat")
    np.testing.assert_array_equal(recording.samples[:, :3], y)
    assert recording.markers == [(0.5, "-1")]
    other = config(markers={"column": "other"}, signal={"rate": 10})
    assert read_recording(tmp_path / "a.mat", other).markers == [(1, "2")]
    scipy.io.savemat(tmp_path / "a.mat", {"data": {"trial": y}})
    with pytest.raises(UserError, match=r"no matrix of samples among 'data', and structs"):
        read_recording(tmp_path / "a.mat")


def test_a_bids_folder(tmp_path):
    folder = tmp_path / "sub-1" / "eeg"
    folder.mkdir(parents=True)
    for run in ("run-10", "run-2_split-01"):
        make_raw([(9, 0, "own")]).save(folder / f"sub-1_task-a_{run}_eeg.fif")
    tables = {
        "task-a_events.tsv": "onset\tduration\ttrial_type\n1\t0\tshared\n",
        "task-b_events.tsv": "onset\tduration\ttrial_type\n1\t0\tother\n",
        "task-a_channels.tsv": "name\ttype\tstatus\tu\nCz\tEEG\t\tµV\nPz\tn/a\tbad\nE3\tEMG\t\n",
        "sub-1/eeg/sub-1_task-a_run-2_events.tsv": "onset\tduration\tvalue\n2\t0\t5\n3\t1\tBAD_x\n",
        "sub-1/eeg/sub-1_space-CTF_electrodes.tsv": "name\tx\ty\tz\nCz\t2\t1\t9\nPz\tn/a\t\t\n",
        "sub-1/eeg/sub-1_space-CTF_coordsystem.json": json.dumps(
            {"EEGCoordinateSystem": "CTF", "EEGCoordinateUnits": "cm"}
        ),
    }
    for name, text in tables.items():
        (tmp_path / name).write_text(text, "cp1252")
    recording = read_recording(tmp_path)
    assert recording.markers == [(2, "5"), (21, "shared")]
    assert spans(recording) == [(3, 4), (9.99, 20)]
    assert [replace(c, unit="") for c in recording.described] == [
        Channel("Cz", "EEG", position=(-0.01, 0.02, 0.09)),
        Channel("Pz", "eeg", bad=True),
        Channel("E3", "EMG"),
    ]
    make_raw().save(folder / "sub-1_task-b_eeg.fif")
    with pytest.raises(UserError, match="'sub-1_task-a', 'sub-1_task-b'"):
        read_recording(tmp_path)


@pytest.mark.parametrize(
    ("name", "channels", "rate", "markers"),
    [
        ("scan41_short.cnt", 128, 400, {"7": 3, "109": 2}),
        ("test_CA_208.cnt", 88, 1000, 0),
        ("test_raw_hdf5.set", 271, 1024, 6),
        ("test_bdf_stim_channel Curry 8.cdt", 3, 500, 18),
        ("testCSVSignalUNIXEndlines.csv", 1, 32, {"33024": 4}),
        ("input_signal.csv", 4, 512, 0),
        ("museMonitor_2.csv", 4, 1, 16),
        ("spaceship-freetime.gdf", 1, 512, 99),
        ("audio-epo.fif", 1, 16_000, 6),
        ("tiny_bids", 69, 5000, 2),
        ("muse-three-streams.xdf", 5, 256, 0),
        ("muse_osc.xdf", 8, 257, 1236),
        ("../speller-gtec/S1.mat", 9, 250, {"1": 150, "-1": 1050}),
    ],
)
def test_files_of_other_programs(name, channels, rate, markers, real_data):
    recording = read_recording(real_data / "vendors" / name)
    labels = Counter(label for _, label in recording.markers)
    assert (len(recording.channels), recording.rate) == (channels, rate)
    assert markers == (labels if isinstance(markers, dict) else labels.total())
    assert "cut short" not in " ".join(recording.notes)
    if name == "test_CA_208.cnt":
        assert Counter(channel.type for channel in recording.described)["eeg"] == 64
    if name == "tiny_bids":
        good = select_channels(recording.described).details
        assert (len(good), all(channel.position for channel in good)) == (63, True)


@pytest.mark.parametrize("named", ["3", "*"])
def test_an_edf_trigger_without_a_unit_keeps_its_codes(named, tmp_path):
    codes = np.repeat([0.0, 3, 0], [100, 5, 95])
    signals = [edfio.EdfSignal(np.sin(np.arange(200.0)), 100, label="Cz", physical_dimension="uV")]
    signals += [edfio.EdfSignal(codes, 100, label="Marker")]
    edfio.Edf(signals).write(tmp_path / "a.edf")
    recording = read_recording(tmp_path / "a.edf", config(conditions={"a": [named]}))
    assert recording.markers == [(1.0, "3")]


def with_mixed_rates(path, trigger_rate=50, trigger="Marker"):
    """Write 60 s of EEG at 100 Hz, with a fast EMG and slow channels. Each holds a slow sine."""
    file, signal = (
        (edfio.Bdf, edfio.BdfSignal) if path.suffix == ".bdf" else (edfio.Edf, edfio.EdfSignal)
    )
    signals = []
    for label, rate in (("Cz", 100), ("EMG", 450), ("Pz", 100), ("Resp", 10)):
        values = 500 + 50 * np.sin(np.arange(60 * rate) / rate)
        signals.append(signal(values, rate, label=label, physical_dimension="uV"))
    codes = 3.0 * (np.arange(60 * trigger_rate) == 41 * trigger_rate)
    signals.append(signal(codes, trigger_rate, label=trigger))
    file(signals).write(path)
    return path


@pytest.mark.parametrize(
    ("name", "trigger_rate", "signal", "rate"),
    [
        ("a.edf", 50, {}, 100),
        ("a.bdf", 50, {}, 100),
        ("a.edf", 50, {"channels": ["EMG"]}, 450),
        ("a.edf", 200, {}, 200),
    ],
)
def test_channels_of_several_rates_come_at_the_highest_rate_in_use(
    name, trigger_rate, signal, rate, tmp_path, monkeypatch
):
    monkeypatch.setattr(mne_formats, "_BLOCK_VALUES", 7000)
    path = with_mixed_rates(tmp_path / name, trigger_rate)
    recording = read_recording(path, config(signal=signal, conditions={"a": ["3"]}))
    assert recording.channels == ["Cz", "EMG", "Pz", "Resp", "Marker"]
    assert (recording.rate, len(recording.stamps)) == (rate, 60 * rate)
    truth = 500 + 50 * np.sin(recording.stamps)
    assert np.abs(recording.samples[:, :4].T - truth)[:, rate:-rate].max() < 0.2
    assert recording.markers == [(41.0, "3")]


@pytest.mark.parametrize("trigger_rate", [50, 900])
def test_a_file_of_several_rates_is_called_cut_short_only_if_it_is(trigger_rate, tmp_path):
    path = with_mixed_rates(tmp_path / "a.edf", trigger_rate, "Trigger")
    settings = config(conditions={"a": ["3"]})
    assert "cut short" not in str(read_recording(path, settings).notes)
    path.write_bytes(path.read_bytes()[:-9000])
    assert "cut short" in str(read_recording(path, settings).notes)


@pytest.mark.parametrize("epochs", [False, True])
def test_what_mne_warns_of_is_passed_on(epochs, tmp_path, monkeypatch):
    def warning_reader(*arguments, read=mne.io.read_raw, **options):
        mne.utils.warn("Unit furlong not recognized,\nnot scaling.")
        return read(*arguments, **options)

    data = make_raw([(2, 0, "go")])
    data = mne.Epochs(data, preload=True) if epochs else data
    data.save(path := tmp_path / "an odd name.fif", verbose="error")
    monkeypatch.setattr(mne.io, "read_raw", warning_reader)
    notes = [note for note in read_recording(path).notes if "MNE" in note]
    assert notes == ["MNE says of an odd name.fif: Unit furlong not recognized, not scaling."]


@pytest.mark.parametrize(
    ("variables", "labels"),
    [
        ({"events": [101, 251]}, "11"),
        ({"events": [[101, 4], [251, 7]]}, "47"),
        ({"pos": np.ones((3, 3)), "stim": 4, "events": [[101, 251], [4, 7]]}, "47"),
        ({"events": [[4, 101, 0.35], [7, 251, 0.4]]}, "47"),
        ({"event_times_ms": [1000, 2500]}, "11"),
        ({"events": [[101, 0, 4], [251, 0, 7]]}, "47"),
        ({"event_samples": [[101], [251]], "codes": [4, 7]}, "47"),
        ({"onsets": [1.0, 2.5], "event_types": np.array(["a", "b"], object)}, "ab"),
    ],
)
@pytest.mark.parametrize("kind", [object, str])
def test_matlab_lists_of_events_and_names_of_channels(variables, labels, kind, tmp_path):
    signal = {
        "data": np.ones((3, 400)),
        "fs": 100,
        "chan_names": np.array(["Cz", "Pz", "EOG"], kind),
    }
    scipy.io.savemat(tmp_path / "a.mat", signal | variables)
    recording = read_recording(tmp_path / "a.mat")
    assert recording.markers == list(zip([1.0, 2.5], labels, strict=True))
    assert recording.channels == ["Cz", "Pz", "EOG"]


def test_a_bids_run_counts_once_however_many_copies_it_has(tmp_path):
    (folder := tmp_path / "sub-1/meg").mkdir(parents=True)
    names = [f"sub-1_task-a_run-{run}{proc}_meg.fif" for run in "12" for proc in ("", "_proc-sss")]
    for name in names:
        (folder / name).touch()
    assert [path.name for path in bids_recordings(tmp_path)["sub-1_task-a"]] == names[1::2]
    (folder / names[3]).unlink()
    assert [path.name for path in bids_recordings(tmp_path)["sub-1_task-a"]] == names[::2]
