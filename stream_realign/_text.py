"""Bytes as text."""

import math

import charset_normalizer

# LSL asks for UTF-8, but programs on Windows send its code page. Any bytes are valid Latin-1.
OF_STREAMS = ["utf_8", "cp1252", "latin_1"]
OF_FILES = [*OF_STREAMS, "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_JUDGED = 10_000  # characters


def decoded(content: bytes, encodings: list[str] = OF_STREAMS) -> str:
    """Of the readings that are valid, return the one with the largest share of plain characters.

    The library's own favourite takes `5°` in UTF-8 for `5Â°`, and a short table for Chinese.
    """
    readings = charset_normalizer.from_bytes(
        content, cp_isolation=encodings, threshold=math.inf, preemptive_behaviour=False
    )
    in_order = (r for name in encodings for r in readings if name in r.could_be_from_charset)
    return max(map(str, in_order), key=_plain_share, default="")


def _plain_share(text: str) -> float:
    return sum(" " <= each <= "~" for each in text[:_JUDGED]) / max(len(text[:_JUDGED]), 1)
