"""The messages that earlier releases stored in their folders, as they would be sent today."""

import math
from typing import Any

TOPICS = ("early", "quality", "template")  # the others have only gained fields
_MEG_UNITS = {"mag": "T", "ref_meg": "T", "grad": "T/m"}
_BY_SURROGATES = "0.1.0"  # the version whose verdicts came from surrogate sessions


def upgraded(header: dict[str, Any]) -> dict[str, Any]:
    """Return a stored header with the fields that its release did not write."""
    if header["topic"] == "early":
        return {"time": math.nan} | header
    if header["topic"] == "quality" and header.get("verdict") == "aligned":
        return header | {"response": "present"}
    if header["topic"] == "template" and not header.get("channel_units"):
        return header | {"channel_units": _channel_units(header)}
    return header


def former_test(version: str) -> str:
    """Return a sentence on the test behind a folder's verdicts, if it is not today's."""
    if version == _BY_SURROGATES:
        return "It was tested against surrogate sessions without jitter."
    return ""


def _channel_units(template: dict[str, Any]) -> list[str]:
    """Formats 1 and 2 gave one unit for all channels, which was not that of MEG."""
    types = template.get("channel_types") or [""] * len(template["channels"])
    return [_MEG_UNITS.get(kind, template.get("unit", "")) for kind in types]
