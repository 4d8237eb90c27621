"""Markers as PsychoPy and Unity send them: JSON, and several channels."""

import csv
import json

import numpy as np
import pytest

from stream_realign import UserError, load_config
from stream_realign._acquisition.markers import Conditions
from stream_realign._adapters.files.xdf_writer import write_xdf
from stream_realign._adapters.marker_reader import MarkerReader, with_stream_markers
from stream_realign._adapters.streams import Description
from stream_realign._labels import label_and_fields
from stream_realign._simulation import evoked
from stream_realign.config import Markers
from stream_realign.messages import Early, Score, Trial
from tests.sessions import changed, of, public, push

SESSION = evoked.standard("mono", 4, 30, rate=64, spacing=2)
TEXTS = [
    json.dumps({"trial": n, "event": "ab"[n % 2], "word": "=1+1"}, indent=[None, 0, 2][n % 3])
    for n in range(1, 31)
]
MARKERS = [(time, text) for (time, _), text in zip(SESSION.recording.markers, TEXTS, strict=True)]


def read(samples, names=("ch1", "ch2"), column=None):
    stream = Description("task", "Markers", "", 2, 0, not isinstance(samples[0][0], str))
    reader = MarkerReader(
        stream, names, Conditions({"a": ["1"], "b": ["2", "go"]}).match, Markers(column=column)
    )
    return reader, reader.read(samples, np.arange(len(samples), dtype=float))


@pytest.mark.parametrize(
    ("text", "column", "label", "fields"),
    [
        ('{"event":"go","n":3}', "event", "go", {"n": 3}),
        (' {\r\n  "n": NaN,\n  "event" : 2.0\n}', "event", "2", {"n": None}),
        ('{"stim": {"kind": "go"}}', "stim.kind", "go", {"stim": {"kind": "go"}}),
        ('{"target": true}', "target", "true", {}),
        ('{"n": 3}', "event", '{"n": 3}', {"n": 3}),
        ("start", "event", "start", {}),
        ('{"event": "go"', "event", '{"event": "go"', {}),
        ('{"event": "\\ud800"}', "event", '{"event": "\\ud800"}', {}),
    ],
)
def test_a_field_of_json_is_the_label(text, column, label, fields):
    assert label_and_fields(text, column) == (label, fields)


@pytest.mark.parametrize("entry", ['{"event":"go", "n":1}', '*"event": "go"*', '*"event":"go"*'])
@pytest.mark.parametrize("text", ['{"event":"go","n":1}', '{\n\t"event" : "go",\n"n": 1 }'])
def test_whole_json_matches_however_it_is_spaced(entry, text):
    assert Conditions({"a": [entry]}).match(text) == "a"


@pytest.mark.parametrize(
    ("samples", "names", "column", "labels", "fields"),
    [
        ([[9, 1], [2, 1], [0, 2]], ("ch1", "ch2"), None, ["9", "2", "0"], {"ch2": 2}),
        ([["9", "1"], ["2", "1"]], ("ch1", "ch2"), None, ["9", "2"], {"ch2": "1"}),
        ([[1, 9], [2, 1]], ("trial", "code"), None, ["9", "1"], {"trial": 2}),
        ([[1, 9], [2, 1]], ("ch1", "ch2"), "1", ["9", "1"], {"ch1": 2}),
        ([[0.5, 9], [1.5, 1]], ("ch1", "Code"), "code", ["9", "1"], {"ch1": 1.5}),
        ([["stimulus", "go"]], ("kind", "name"), None, ["go"], {"kind": "stimulus"}),
    ],
)
def test_one_channel_holds_the_label(samples, names, column, labels, fields):
    _, markers = read(samples, names, column)
    assert ([marker.label for marker in markers], markers[-1].fields) == (labels, fields)


def test_a_file_whose_codes_are_in_a_later_channel_asks_for_the_column():
    reader, markers = read([[n, 1 + n % 2] for n in range(1, 30)])
    with pytest.raises(UserError, match=r"'ch2' fits .* `markers\.column`"):
        with_stream_markers(SESSION.recording, [markers], [reader])


def test_fields_are_in_every_message_about_a_marker():
    config = {"markers": {"column": "event"}, "conditions": {"a": ["a"], "b": ["b"]}}
    config["classify"] = {"target": "a", "other": "b"}
    session = changed(SESSION, config, markers=MARKERS)
    messages = push(public(session, early=True), session.recording)
    for kind in (Trial, Early, Score):
        last = of(kind, messages)[-1]
        assert (last.marker, last.fields) == ("a", {"trial": 30, "word": "=1+1"})


def test_inspect_drafts_the_column_and_each_field_becomes_one_of_the_table(
    tmp_path, commands, capsys
):
    write_xdf(file := tmp_path / "a.xdf", changed(SESSION, markers=MARKERS).recording)
    commands.run("inspect", file, "--write-config", config := tmp_path / "a.yaml")
    assert "trial: 30 different" in capsys.readouterr().out
    assert load_config(config).markers.column == "event"
    commands.run("analyze", file, "--config", config, "--out", tmp_path / "out")
    with (tmp_path / "out" / "trials.tsv").open(encoding="utf-8") as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    assert [row["trial_source"] for row in rows] == [str(n) for n in range(1, 31, 2)]
    assert {row["word"] for row in rows} == {"'=1+1"}


def test_beside_words_a_number_is_no_label_and_a_wrong_column_is_named():
    reader, markers = read([["go", "1"], ["fixation", "2"]], column="evnt")
    assert [marker.label for marker in markers] == ["go", "fixation"]
    assert "'evnt'" in reader.warning
