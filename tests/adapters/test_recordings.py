import contextlib
import shutil

import mne
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from stream_realign import UserError, load_config
from stream_realign._adapters.files.events import read_events
from stream_realign._adapters.files.recordings import read_recording
from stream_realign._adapters.files.xdf_writer import write_xdf
from stream_realign._core.settings import parse_config
from stream_realign._simulation import evoked
from tests.core.test_settings import CLEAN

VALUES = np.c_[np.arange(60) + 0.5, -np.arange(60) * 0.25]
ROWS = [
    f"{10 + i / 100:.2f},{a},{b},{'go' * (i == 20) + '2.0' * (i == 30) or 0}"
    for i, (a, b) in enumerate(VALUES)
]
CSV = "\n".join(["time,Cz,Pz,Marker", *ROWS, ""])
EVENTS = "onset\tduration\ttrial_type\n0.25\tn/a\tleft\n0.10\t0\t010\n0.40\t0\t3.0\n"
FORMS = {
    "clean": lambda text, _: text.encode(),
    "BOM and CRLF": lambda text, _: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text, d: text.replace(d, "\t").encode("utf-16"),
    "decimal commas": lambda text, d: text.replace(d, ";").replace(".", ",").encode(),
    "title": lambda text, d: f"Session 3, day 2{d}{d}\n\n{text}".encode(),
    "units": lambda text, d: text.replace("\n", f"\n(s){d}uV\n", 1).encode(),
    "blank rows": lambda text, d: text.replace("\n", f"\n{d}{d}\n\n", 3).encode(),
    "letter case": lambda text, _: (
        text.replace("time", "Time").replace("Marker", "MARKER").replace("onset", "Onset").encode()
    ),
    "quotes and spaces": lambda text, d: "\n".join(
        f"{d} ".join(f'"{c}"' for c in line.split(d)) for line in text.splitlines()
    ).encode(),
}


def config(**sections):
    return parse_config({"conditions": {"a": "*"}, "onsets": {}} | sections)


def dat(rows=50):
    head = (
        "HeaderLen=   400 SourceCh= 2 StatevectorLen= 2\r\n[ State Vector Definition ]\r\n"
        "StimulusCode 9 0 0 3\r\nStimulusType 1 0 0 0\r\n[ Parameter Definition ]\r\n"
        "Source int SamplingRate= 100Hz 1 1 9\r\nSource floatlist SourceChGain= 2 0.5 2mV 1 1 1\r\n"
        "Source floatlist SourceChOffset= 2 10 0 0 0 0\r\nSource list ChannelNames= 2 C%203 Pz\r\n"
    )
    data = np.zeros(rows, [("signal", "<i2", 2), ("states", "<u2")])
    data["signal"], data["states"][10:20], data["states"][30:40] = 12, 300 << 3 | 1, 1
    return head.ljust(400).encode() + data.tobytes()


@pytest.mark.parametrize("form", FORMS)
def test_tables_as_people_save_them(form, tmp_path):
    (tmp_path / "a.csv").write_bytes(FORMS[form](CSV, ","))
    recording = read_recording(tmp_path / "a.csv")
    np.testing.assert_array_equal(recording.samples, VALUES)
    assert (recording.rate, recording.channels) == (100, ["Cz", "Pz"])
    assert recording.markers == [(10.2, "go"), (10.3, "2")]
    (tmp_path / "a_events.tsv").write_bytes(FORMS[form](EVENTS, "\t"))
    assert read_recording(tmp_path / "a.csv").markers == [
        (10.1, "010"),
        (10.25, "left"),
        (10.4, "3"),
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CSV.replace("7.5,", "7.5 uV,", 1), "line 9, column 'Cz': '7.5 uV' is not a number"),
        (CSV.replace("time", "x"), "signal.rate"),
        (CSV.replace("10.", "10"), "signal.time_unit: ms"),
        (CSV.replace("7.5,", "7,5,", 1), "line 9 has 5 cells"),
        ("just words\n", "no rows of numbers"),
    ],
    ids=range(5),
)
def test_a_bad_table_is_named(text, cause, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(UserError, match=cause):
        read_recording(tmp_path / "a.csv")


def test_a_first_row_with_a_missing_value_is_not_the_header(tmp_path):
    (tmp_path / "a.csv").write_text(CSV.replace("0.5,0.0", "NaN,", 1))
    assert np.isnan(read_recording(tmp_path / "a.csv").samples[0]).all()
    (tmp_path / "e.tsv").write_text(EVENTS.replace("0.25", "n/a"))
    events, _, notes = read_events(tmp_path / "e.tsv", None)
    assert (len(events), "line 2" in notes[0]) == (2, True)


def test_a_table_without_header_or_times(tmp_path):
    np.savetxt(tmp_path / "a.tsv", VALUES, delimiter="\t")
    recording = read_recording(tmp_path / "a.tsv", config(signal={"rate": 50}))
    np.testing.assert_array_equal(recording.samples, VALUES)
    assert recording.stamps[-1] == 59 / 50


@pytest.mark.parametrize(
    ("rows", "labels"),
    [
        ("1\tna\t1\n2\tnull\t2\n3\tn/a\t3\n", ["na", "null", "n/a"]),
        ('1\t"Oh\t1\n2\tmy\t2\n3\tword"\t3\n', ['"Oh', "my", 'word"']),
        ('1\t"a\tb"\t1\n2\t"two\nlines"\t2\n3\t"c" d\t3\n', ["a\tb", "two\nlines", '"c" d']),
        ("1\tn/a\t7\n2\tn/a\t8\n", ["7", "8"]),
        ("", []),
    ],
    ids=["words for nothing", "stray quotes", "cells in quotes", "no trial type", "no rows"],
)
def test_the_labels_of_an_events_table(rows, labels, tmp_path):
    (tmp_path / "e.tsv").write_text("onset\ttrial_type\tvalue\n" + rows)
    assert [label for *_, label in read_events(tmp_path / "e.tsv", None)[0]] == labels


def lines(header, row, count=20):
    return "\n".join([header, *map(row, range(count)), ""])


LAYOUTS = {
    "OpenViBE 2": (
        lines(
            "Time:8Hz,Epoch,Cz,Event Id,Event Date,Event Duration",
            lambda i: f"{i / 8},{i // 4},{i}," + ("7:9,0.3:0.25,0:0" if i == 2 else ",,"),
        ),
        (["Cz"], 8, [(0.25, "9"), (0.3, "7")]),
    ),
    "OpenViBE 2 with overlapping epochs": (
        lines(
            "Time:8Hz,Epoch,Cz,Event Id,Event Date,Event Duration",
            lambda i: f"{(i - i // 4 * 2) / 8},{i // 4},{i - i // 4 * 2},,,",
            36,
        ),
        (["Cz"], 8, []),
    ),
    "OpenViBE 1": (
        lines("Time (s);Cz;Sampling Rate", lambda i: f"{i / 4:e};{i};{'' if i else 4}"),
        (["Cz"], 4, []),
    ),
    "Mind Monitor": (
        lines(
            "TimeStamp,Delta_TP9,RAW_TP9,Battery,Elements\n2019-08-14 12:00:00.000,,,,/Marker/1",
            lambda i: f"2019-08-14 12:00:{i:02}.000,0.5,{i},77",
        ),
        (["RAW_TP9"], 1, [(0, "/Marker/1")]),
    ),
    "OpenBCI 4": (
        lines(
            "%OpenBCI Raw EEG Data\n%Number of channels = 2\n%Sample Rate = 250.0 Hz",
            lambda i: f"{i + 5}, {i}.00, 1.50, 0.040, 0.420, 0.238, 12:00:53.329, 1557936053329",
        ),
        (["ch1", "ch2"], 250, []),
    ),
    "OpenBCI 2": (
        lines(
            "%OpenBCI Raw EEG Data\n%\n%Sample Rate = 200.0 Hz\n%First Column = SampleIndex",
            lambda i: f"{i + 5}, {i}.00, 1.50, 1.50, 1.50, 0.040, 0.420, 0.238, 12:00:53.329",
        ),
        (["ch1", "ch2", "ch3", "ch4"], 200, []),
    ),
    "two marker columns": (
        lines(
            "time,Cz,Marker0,Marker1",
            lambda i: f"{i / 8},{i},{int(i == 2)},{i * (i in (2, 4)) // 2}",
        ),
        (["Cz"], 8, [(0.25, "1"), (0.5, "2")]),
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_programs_table(layout, tmp_path):
    text, expected = LAYOUTS[layout]
    (tmp_path / "a.csv").write_text(text)
    recording = read_recording(tmp_path / "a.csv")
    markers = [(time - recording.stamps[0], label) for time, label in recording.markers]
    assert (recording.channels, recording.rate, markers) == expected
    assert (recording.samples[:, 0].tolist(), recording.notes) == (list(range(20)), [])


def test_equal_bci2000_stimuli_back_to_back_are_two(tmp_path):
    head = dat(0).replace(
        b"StimulusType 1 0 0 0\r\n", b"StimulusType 1 0 0 0\r\nStimulusBegin 1 0 0 1\r\n"
    )
    data = np.zeros(50, [("signal", "<i2", 2), ("states", "<u2")])
    data["states"][10:30], data["states"][30:40] = 4 << 3 | 1, 5 << 3 | 1
    data["states"][[10, 11, 20, 21, 30, 31]] |= 2
    (tmp_path / "a.dat").write_bytes(head[:400] + data.tobytes())
    assert read_recording(tmp_path / "a.dat").markers == [
        (time, label)
        for time, code in [(0.1, 4), (0.2, 4), (0.3, 5)]
        for label in (f"StimulusCode={code}", "StimulusType=1")
    ]


def test_bci2000(tmp_path):
    (tmp_path / "a.dat").write_bytes(dat())
    recording = read_recording(tmp_path / "a.dat")
    assert (recording.channels, recording.samples[0].tolist()) == (["C 3", "Pz"], [1, 24_000])
    assert recording.markers == [(0.1, "StimulusCode=300"), (0.1, "StimulusType=1")]
    assert (
        len(read_recording(tmp_path / "a.dat", config(markers={"states": "StimulusType"})).markers)
        == 1
    )
    with pytest.raises(UserError, match="Did you mean 'StimulusCode'"):
        read_recording(tmp_path / "a.dat", config(markers={"states": "stimuluscod"}))


def test_xdf_comes_back_as_written(tmp_path):
    written = evoked.eeg(3, 5).recording
    write_xdf(tmp_path / "a.xdf", written)
    read = read_recording(tmp_path / "a.xdf")
    np.testing.assert_array_equal(read.samples, written.samples)
    assert (read.markers, read.channels, read.unit, read.notes) == (
        written.markers,
        written.channels,
        "uV",
        [],
    )
    with pytest.raises(UserError, match=r"(?s)No stream .* fits `signal`.*name: 'eeg'"):
        read_recording(tmp_path / "a.xdf", config(signal={"type": "MEG"}))


def write_fif(path):
    raw = mne.io.RawArray(
        np.ones((2, 2000)) * 1e-6, mne.create_info(2, 100, "eeg"), first_samp=300, verbose="error"
    )
    raw.set_annotations(mne.Annotations([1.5], [0], ["go"])).save(path, verbose="error")


def test_fif_events_count_from_the_first_sample(tmp_path):
    write_fif(tmp_path / "a_raw.fif")
    recording = read_recording(tmp_path / "a_raw.fif")
    assert (recording.markers, recording.unit, recording.samples[0, 0]) == ([(1.5, "go")], "uV", 1)


def assert_cut_short_is_read(opened, cut):
    whole = read_recording(opened).samples
    cut.write_bytes(cut.read_bytes()[: cut.stat().st_size * 7 // 10 + 1])
    recording = read_recording(opened)
    assert 0.25 * len(whole) < len(recording.samples) < len(whole)
    np.testing.assert_array_equal(recording.samples, whole[: len(recording.samples)])
    assert "cut short" in " ".join(recording.notes)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.csv", lambda path: path.write_text(CSV)),
        ("a.dat", lambda path: path.write_bytes(dat(500))),
        ("a.xdf", lambda path: write_xdf(path, evoked.eeg(3, 5).recording)),
        ("a_raw.fif", write_fif),
    ],
)
def test_a_file_cut_short_gives_what_it_holds(name, write, tmp_path):
    write(tmp_path / name)
    assert_cut_short_is_read(tmp_path / name, tmp_path / name)


@pytest.mark.parametrize(
    ("folder", "opened", "cut"),
    [
        ("formats", "test.edf", "test.edf"),
        ("formats", "test.vhdr", "test.eeg"),
        ("eeglab-tutorial", "eeglab_data.set", "eeglab_data.fdt"),
    ],
)
def test_a_real_file_cut_short(folder, opened, cut, real_data, tmp_path):
    for path in (real_data / folder).iterdir():
        shutil.copyfile(path, tmp_path / path.name)
    assert_cut_short_is_read(tmp_path / opened, tmp_path / cut)


def test_every_real_recording_opens(real_data):
    assert (real_data / "xdf-examples").is_dir()
    kinds = {".dat", ".vhdr", ".set", ".bdf", ".edf", ".fif", ".csv", ".txt", ".xdf"}
    found = {
        path.name: read_recording(path)
        for path in real_data.rglob("*")
        if path.suffix in kinds and "vendors" not in path.parts
    }
    assert len(found) >= 21
    assert all(r.samples.shape == (len(r.stamps), len(r.channels)) for r in found.values())
    labels = [label for recording in found.values() for _, label in recording.markers]
    assert [labels.count(label) for label in ("square", "StimulusType=1", "2")] == [80, 40, 185]
    assert len(found["clock_resets.xdf"].markers) == 175
    assert "is empty and is skipped" in found["empty_streams.xdf"].notes[0]


PARSERS = {
    "a.csv": (CSV.encode(), read_recording),
    "a.dat": (dat(), read_recording),
    "openvibe.csv": (LAYOUTS["OpenViBE 2"][0].encode(), read_recording),
    "monitor.csv": (LAYOUTS["Mind Monitor"][0].encode(), read_recording),
    "e.tsv": (EVENTS.encode(), lambda path: read_events(path, None)),
    "c.yaml": (CLEAN.encode(), load_config),
}
TOKENS = [
    b",",
    b";",
    b"\t",
    b"\n",
    b"\r",
    b'"',
    b"0",
    b"-",
    b"e99",
    b"nan",
    b"\0",
    b" ",
    b"[",
    b"{",
    b": ",
    b"\xff\xfe",
    b"9" * 30,
]


@pytest.mark.parametrize("name", PARSERS)
@settings(
    max_examples=settings().max_examples * 3,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    edits=st.lists(
        st.tuples(
            st.integers(0, 420),
            st.integers(0, 12) | st.just(9999),
            st.sampled_from(TOKENS) | st.binary(max_size=3),
        ),
        min_size=1,
        max_size=4,
    )
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(name, edits, tmp_path):
    content, read = PARSERS[name]
    for place, length, junk in edits:
        content = content[:place] + junk + content[place + length :]
    (tmp_path / name).write_bytes(content)
    with contextlib.suppress(UserError):
        assert read(tmp_path / name)


@pytest.mark.parametrize(("title", "signal"), [("sample_rate,250\n", {}), ("", {"rate": 250})])
def test_a_column_of_times_may_count_samples(title, signal, tmp_path):
    rows = [f"{i + 1},{i % 7}.5,1.5,2.5,3.5,{code}" for i, code in enumerate("0001333100")]
    (tmp_path / "a.csv").write_text(f"{title}timestamp,Fz,Cz,Pz,Oz,Trigger\n" + "\n".join(rows))
    recording = read_recording(tmp_path / "a.csv", config(signal=signal))
    np.testing.assert_allclose(np.diff(recording.stamps), 0.004)
    assert (recording.rate, recording.markers) == (250, [(recording.stamps[3], "3")])


@pytest.mark.parametrize("title", ["sample_rate: 2.048kHz", "Sampling rate: 1,000 Hz"])
def test_a_title_does_not_overrule_the_times(title, tmp_path):
    rows = [f"{i / 100},{i % 7}.5,1.5,2.5,3.5" for i in range(20)]
    (tmp_path / "a.csv").write_text(f"{title}\ntime,Fz,Cz,Pz,Oz\n" + "\n".join(rows))
    assert read_recording(tmp_path / "a.csv").rate == 100


def test_trigger_codes_keep_their_order_when_the_times_start_again(tmp_path):
    rows = [f"{i % 50 / 100},{i % 7}.5,{ {30: 1, 60: 2}.get(i, 0) }" for i in range(100)]
    (tmp_path / "a.csv").write_text("time,Cz,TRG\n" + "\n".join(rows))
    assert read_recording(tmp_path / "a.csv").markers == [(0.3, "1"), (0.1, "2")]
