"""Write docs/messages.schema.json, the JSON Schema of the headers, from the messages' types."""

import json
from pathlib import Path

import msgspec

from stream_realign._adapters.zeromq.wire import KINDS
from stream_realign.messages import SCHEMA

FILE = Path(__file__).parents[1] / "docs" / "messages.schema.json"
_ARRAYS = {
    "description": "One entry for each frame that follows the header.",
    "type": "array",
    "items": {
        "type": "object",
        "properties": {
            "name": {"type": "string"},
            "dtype": {"enum": ["<f4", "<f8"]},
            "shape": {"type": "array", "items": {"type": "integer", "minimum": 0}},
        },
        "required": ["name", "dtype", "shape"],
    },
}


def text() -> str:
    choices, kinds = msgspec.json.schema_components(list(KINDS.values()))
    for kind in kinds.values():
        kind["description"] = kind["description"].partition("\n")[0]
    for topic, message in KINDS.items():
        kind = kinds[message.__name__]
        kind["properties"] |= {"topic": {"const": topic}, "schema": {"const": SCHEMA}}
        kind["required"] = ["topic", "schema", "run", "seq", *kind["required"]]
        if "arrays" in kind["properties"]:
            kind["properties"]["arrays"] = _ARRAYS
    schema = {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "The header of a stream-realign message",
        "oneOf": list(choices),
        "$defs": kinds,
    }
    return json.dumps(schema, indent=1) + "\n"


if __name__ == "__main__":
    FILE.write_text(text(), encoding="utf-8")
