"""The `classify` section."""

from stream_realign.config._base import _Section


class Classify(_Section, frozen=True, kw_only=True):
    """Telling one condition's markers from another's. `unknown` lists markers only to score."""

    target: str
    other: str
    unknown: list[str] = []
