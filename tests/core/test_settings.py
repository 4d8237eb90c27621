from pathlib import Path

import pytest

from stream_realign import UserError, load_config
from stream_realign._adapters.files.config_file import dump_config, plain_config

CLEAN = """\
signal: {type: EEG, channels: [Cz, 3, "4"]}
conditions:
  no: [on, 010, 1.50, 2, 1:30, Größe]
align:
  components:
    p3: {window: [1e-1, 0.7], max_shift: .2}
onsets:
"""


@pytest.fixture
def load(tmp_path):
    def loader(text, encoding="utf-8"):
        (tmp_path / "c.yaml").write_bytes(text.encode(encoding))
        return load_config(tmp_path / "c.yaml")

    return loader


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_markers_stay_as_typed_in_any_encoding(load, encoding, newline):
    config = load(CLEAN.replace("\n", newline), encoding)
    assert config.conditions == {"no": ["on", "010", "1.50", "2", "1:30", "Größe"]}
    assert config.signal.channels == ["Cz", 3, "4"]
    assert config.align.components["p3"].window == (0.1, 0.7)
    assert config.onsets.band == (70, 170)


def test_a_dumped_config_loads_the_same(load):
    config = load(
        CLEAN.replace(
            "align:", "align:\n  method: maxcorr\n  tune: {repeats: [1, 2], smoothing: [0.1]}"
        )
    )
    again = load(dump_config(plain_config(config)))
    assert plain_config(again) == plain_config(config)
    assert again.conditions == config.conditions


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "max_shift",
            "maxshift",
            r"Unknown key 'maxshift' in align.components.p3. Did you mean 'max_shift'",
        ),
        ("align:", "Align:", "Did you mean 'align'"),
        (
            ".2}",
            "200}",
            "align.components.p3.max_shift must be a number at least 0 and at most 30, not 200",
        ),
        (".2}", ".nan}", "max_shift must be a number"),
        (".2}", "'0,2'}", "decimal point"),
        ("[1e-1, 0.7]", "[0,1, 0,7]", r"window must be \[low, high\]"),
        ("[1e-1, 0.7]", "[0.7, 0.1]", "In align.components.p3, `window` must be"),
        (", max_shift: .2", "", "align.components.p3 needs `max_shift`"),
        ("align:", "align:\n  method: wody", "Did you mean 'woody'"),
        ("align:", "align:\n  options: {repeats: 2}", "Unknown key 'repeats' in align.options"),
        ("align:", "align:\n  method: qda\n  tune: {features: [1]}", "align.tune.features must be"),
        ("align:", "align:\n  method: joint_ml\n  options: {search: exact}", "grows exponentially"),
        ("onsets:", "conditions: {a: b}", "line 7 is given twice"),
        ("conditions:", "conditions:\n  also: [2.0]", "listed under both 'also' and 'no'"),
        ("  components", "\tcomponents", "line 5 is not valid YAML"),
        ("[on,", "[*,", "put quotes around"),
        ("onsets:", "onsets: &a [*a]", "refers to itself"),
        ("onsets:", "#" * 1_000_001, "at most 1,000,000 bytes"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_named_with_its_place(load, old, new, message):
    with pytest.raises(UserError, match=message):
        load(CLEAN.replace(old, new))


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[2] / "configs").glob("*.yaml")), ids=lambda p: p.name
)
def test_the_shipped_configs_load(path):
    assert load_config(path).conditions


def test_lsl_false_is_no_name_of_a_stream(tmp_path):
    (path := tmp_path / "c.yaml").write_text("conditions: {a: a}\nonsets:\npublish: {lsl: false}")
    assert load_config(path).publish.lsl is None


def test_a_method_has_the_same_options_however_they_were_written(tmp_path):
    (tmp_path / "config.yaml").write_text(
        "conditions: {a: go}\n"
        "align:\n"
        "  components: {p3: {window: [0.1, 0.7], max_shift: 0.2}}\n"
        "  method: maxcorr\n"
        "  options: {repeats: 2, scale: LOG}\n"
        "  tune: {smoothing: [0.10, 2e-1]}\n"
    )
    align = load_config(tmp_path / "config.yaml").align
    assert align.options == {"repeats": 2, "scale": "log"}
    assert align.tune == {"smoothing": [0.1, 0.2]}
