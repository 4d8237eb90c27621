"""The channels that an LSL stream's header describes, live or in an XDF file."""

import re
from collections import Counter
from collections.abc import Sequence
from xml.etree import ElementTree

import numpy as np

from stream_realign._acquisition.channels.selection import unique_names
from stream_realign._adapters.streams import is_brain_type
from stream_realign._arrays import Array
from stream_realign._channels import Channel, Position, unit_name
from stream_realign._text import decoded

_NOT_XML = re.compile(
    r"[\x00-\x08\x0b\x0c\x0e-\x1f]|&#(?:0*[0-8]|0*1[124-9]|0*2\d|0*3[01]);|<\?xml.*?\?>"
)
_BARE_AMPERSAND = re.compile(r"&(?!(?:amp|lt|gt|quot|apos|#\d+|#x[0-9a-fA-F]+);)")
_HEAD_RADIUS = 0.095  # metres
_NOT_IN_VOLTS = {"mag": "T", "grad": "T/m", "hbo": "mol/L", "hbr": "mol/L", "stim": "", "misc": ""}


def parse_header(xml: str | bytes) -> ElementTree.Element | None:
    """Return the header's `info` element, or None if it is past mending."""
    text = _NOT_XML.sub("", decoded(xml) if isinstance(xml, bytes) else xml)
    try:
        return ElementTree.fromstring(_BARE_AMPERSAND.sub("&amp;", text).strip())
    except ElementTree.ParseError:
        return None


def parse_header_at_least(xml: str | bytes) -> ElementTree.Element | None:
    """Do without the source's own description if need be: that is what programs get wrong."""
    text = decoded(xml) if isinstance(xml, bytes) else xml
    info = parse_header(text)
    return parse_header(re.sub(r"(?s)<desc>.*</desc>", "", text)) if info is None else info


def described_channels(xml: str | bytes, count: int) -> tuple[list[Channel], str]:
    """Return `count` channels with distinct names, and the unit that most of them have."""
    info = parse_header(xml)
    nodes = [] if info is None else info.findall("desc/channels/channel")
    kind = "" if info is None else _field(info, "type")
    kind = kind if is_brain_type(kind) else ""
    units = Counter(filter(None, map(_unit, nodes))).most_common(1)
    if len(nodes) != count:  # which channel each describes cannot be told
        nodes = [ElementTree.Element("channel")] * count
    names = unique_names([_field(node, "label", "name") for node in nodes], count)
    positions = in_metres([_location(node) for node in nodes])
    channels = [
        Channel(name, _field(node, "type") or kind, _is_bad(node), position, _unit(node))
        for name, node, position in zip(names, nodes, positions, strict=True)
    ]
    return channels, units[0][0] if units else ""


def channel_fields(channel: Channel, unit: str) -> dict[str, str | dict[str, str]]:
    """Return the children of a header's `channel` element, as `described_channels` reads them."""
    fields: dict[str, str | dict[str, str]] = {"label": channel.name, "unit": channel.unit or unit}
    if channel.type:
        fields["type"] = channel.type
    if channel.bad:
        fields["status"] = "bad"
    if channel.position:
        millimetres = (f"{1000 * value:.9g}" for value in channel.position)
        fields["location"] = dict(zip("XYZ", millimetres, strict=True))
    return fields


def in_metres(
    points: Sequence[Sequence[float]] | Array, scale: float = 0.0
) -> list[Position | None]:
    """Convert positions on a head. With no `scale` to metres, the size of a head gives it."""
    xyz = np.array(points, float).reshape(-1, 3)
    known = (np.abs(xyz) < 1e6).all(axis=1) & xyz.any(axis=1)
    if known.any() and not scale:
        radius = np.median(np.linalg.norm(xyz[known], axis=1))
        scale = (
            1.0 if radius < 0.5 else _HEAD_RADIUS if radius < 2 else 0.01 if radius < 15 else 1e-3
        )
    metres = (xyz * scale).tolist()
    return [(x, y, z) if ok else None for (x, y, z), ok in zip(metres, known, strict=True)]


def _field(node: ElementTree.Element, *tags: str) -> str:
    texts = {child.tag.casefold(): (child.text or "").strip() for child in node}
    return next((texts[tag] for tag in tags if texts.get(tag)), "")


def _unit(node: ElementTree.Element) -> str:
    """mne-lsl gives a power of ten, of the SI unit of the channel's type."""
    unit = _field(node, "unit")
    if not re.fullmatch(r"-?\d+", unit):
        return unit
    kind = _field(node, "type").casefold()
    if kind in _NOT_IN_VOLTS:
        return _NOT_IN_VOLTS[kind] if unit == "0" else ""
    return unit_name(unit)


def _is_bad(node: ElementTree.Element) -> bool:
    flagged = _field(node, "bad").casefold() in ("1", "true", "yes")
    return flagged or _field(node, "status").casefold() == "bad"


def _location(node: ElementTree.Element) -> list[float]:
    """XDF's axes are MNE's: to the right, to the front, and up."""
    location = node.find("location")
    try:
        return [float("nan" if location is None else _field(location, axis)) for axis in "xyz"]
    except ValueError:
        return [np.nan] * 3
