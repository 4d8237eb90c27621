"""Decoding users' text files, and making users' text safe to write."""

import io
import re
from pathlib import Path

from stream_realign._errors import UserError
from stream_realign._text import OF_FILES, decoded

_NUMBER = re.compile(r"[+-]?(\d+(\.\d+)?|\.\d+)([eE][+-]?\d+)?")


def open_text(path: Path, most_bytes: int = -1) -> io.TextIOWrapper:
    try:
        with path.open("rb") as file:
            text = decoded(file.read(most_bytes), OF_FILES)
    except OSError as error:
        raise UserError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    return io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")  # StringIO takes 4 times the memory


def printable(text: str) -> str:
    """Spell out control characters, so that text cannot steer a terminal or break a row."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def spreadsheet_safe(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    text = printable(text)
    formula = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return f"'{text}" if formula else text
