"""What programs in other languages rely on: the schema, the LSL streams, and the two clients."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import jsonschema
import pytest

from stream_realign._adapters.lsl.library import lsl
from stream_realign._adapters.zeromq.wire import KINDS, encode
from stream_realign._simulation import ecog, evoked
from stream_realign.messages import Detection, Status, Template
from tests.sessions import changed, of
from tools import message_schema

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_schema_in_the_docs_is_that_of_the_types():
    assert message_schema.FILE.read_text(encoding="utf-8") == message_schema.text()


def test_every_event_has_an_lsl_stream_and_every_message_fits_the_schema(lab, commands):
    session, pylsl = ecog.ecog(8, 2, 44, rate=500, window=0.5), lsl()
    markers = [(time, "ab"[n % 2]) for n, (time, _) in enumerate(session.recording.markers)]
    align = {"components": {"p3": {"window": [0, 0.4], "max_shift": 0.1}}, "feature": "envelope"}
    lab.configure(
        session.config | {"conditions": {"a": ["a"], "b": ["b"]}},
        align=align | {"early": True, "ongoing": True, "contrasts": [["a", "b"]]},
        classify={"target": "a", "other": "b"},
        publish={"lsl": lab.name + "-out"},
    )
    commands.start("run", "--config", lab.config)
    commands.start("detect", "--config", lab.config, "--publish", lab.spare)
    inlets = {}
    for topic in ("trial", "early", "score", "onset", "detection"):
        name = f"{lab.name}-out-{topic}".removesuffix("-trial")
        (found,) = pylsl.resolve_byprop("name", name, 1, 60)
        assert found.type() == f"Latencies/{topic}".removesuffix("/trial")
        inlets[topic] = pylsl.StreamInlet(found)
        inlets[topic].open_stream(60)
    played = lab.record(changed(session, markers=markers))
    commands.start("replay", played, "--config", lab.config, "--speed", 10, "--loop")
    for topic, inlet in inlets.items():
        (text,), stamp = inlet.pull_sample(90)
        assert json.loads(text)["time"] == stamp
        if topic == "detection":
            detection = Detection(**json.loads(text))
    lab.until(lambda _: {message.topic for message in lab.heard} == set(KINDS) - {"detection"})
    validator = jsonschema.Draft202012Validator(json.loads(message_schema.text()))
    for message in [*lab.heard, detection]:
        validator.validate(json.loads(encode(message)[1]))
    assert not validator.is_valid(json.loads(encode(detection)[1]) | {"score": "high"})


def node(lab):
    return ["node", EXAMPLES / "client.mjs", lab.address, lab.control]


def octave(lab):
    call = f"client('{lab.address}', '{lab.control}')"
    return ["octave-cli", "--quiet", "--path", EXAMPLES, "--eval", call]


@pytest.mark.parametrize(
    ("client", "probe"),
    [
        (node, ["node", "-e", "require('zeromq')"]),
        (octave, ["octave-cli", "--eval", "pkg load zeromq"]),
    ],
)
def test_a_client_reads_trials_and_a_template_and_freezes(client, probe, lab, commands):
    absent = not shutil.which(probe[0])
    if absent or subprocess.run(probe, cwd=EXAMPLES, capture_output=True).returncode:
        pytest.skip(f"no {probe[0]} with zeromq")
    session = evoked.eeg(3, 40, snr=3, rate=125)
    lab.configure(session.config)
    running = lab.start(program=client(lab))
    commands.start("run", "--config", lab.config)
    commands.start("replay", lab.record(session), "--speed", 20, "--loop")
    printed = running.communicate(timeout=90)[0]
    assert (running.returncode, printed.endswith("frozen\n")) == (0, True)
    lab.until(lambda m: isinstance(m, Status) and m.frozen)
    number, latency = re.findall(r"trial (\d+): \w+ at (\S+) s", printed)[-1]
    (trial,) = (m for m in lab.heard if m.topic == "trial" and m.trial == int(number))
    assert float(latency) == pytest.approx(next(iter(trial.components.values())).latency, abs=1e-6)
    version, height, time = map(
        float, re.search(r"(\d+): highest (\S+) at (\S+)", printed).groups()
    )
    arrays = next(m for m in of(Template, lab.heard) if m.version == version).arrays
    first = arrays["realigned"][0, 0]
    assert (height, time) == pytest.approx((first.max(), arrays["times"][first.argmax()]), rel=1e-4)
