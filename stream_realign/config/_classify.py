"""The `classify` section."""

from stream_realign.config._base import _Section


class Classify(_Section, frozen=True, kw_only=True):
    """Telling one condition's markers from another's.

    Parameters
    ----------
    target, other : str
        The two conditions to learn from.
    unknown : list of str, optional
        Markers or patterns that are scored and never learned from.
    """

    target: str
    other: str
    unknown: list[str] = []
