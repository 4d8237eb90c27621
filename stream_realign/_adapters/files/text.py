"""Decoding users' text files, and making users' text safe to write."""

import codecs
import io
import re
from pathlib import Path

from stream_realign._errors import UserError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_NUMBER = re.compile(r"[+-]?(\d+(\.\d+)?|\.\d+)([eE][+-]?\d+)?")


def open_text(path: Path) -> io.TextIOWrapper:
    """Open a file in the encoding that it marks, or else UTF-8; see `require_decoded`."""
    try:
        binary = path.open("rb")
    except OSError as error:
        raise UserError(f"Cannot open {path}: {error.strerror}. Check the path.") from None
    head = binary.peek(400)[:400]
    encoding = next((name for mark, name in _MARKS if head.startswith(mark)), "utf-8")
    if encoding == "utf-8" and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
    return io.TextIOWrapper(binary, encoding, errors)


def require_decoded(text: str, path: Path, line: int) -> str:
    """Refuse text in a code page: which one it is cannot be told from the file."""
    if found := _UNDECODED.search(text):
        line += text.count("\n", 0, found.start())
        raise UserError(
            f"{path}, line {line}: the byte 0x{ord(found[0]) - 0xDC00:02X} is not UTF-8. "
            "Save the file as UTF-8 (in Excel: CSV UTF-8)."
        )
    return text


def printable(text: str) -> str:
    """Spell out control characters, so that text cannot steer a terminal or break a row."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def spreadsheet_safe(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    text = printable(text)
    formula = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return f"'{text}" if formula else text
