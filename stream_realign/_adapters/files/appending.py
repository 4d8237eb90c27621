"""Files that are only appended to."""

import io
import os
from pathlib import Path


class AppendedFile:
    """What could not be written waits in `unwritten`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.unwritten = bytearray()
        self.written = 0  # bytes

    @classmethod
    def of_lines(cls, path: Path) -> "AppendedFile":
        """Go on in a new line, if a crash has cut the last one short."""
        appended = cls(path)
        if path.exists() and path.stat().st_size:
            with path.open("rb") as file:
                file.seek(-1, os.SEEK_END)
                appended.unwritten += b"" if file.read() == b"\n" else b"\n"
        return appended

    def flush(self) -> None:
        if self.unwritten:
            with io.FileIO(self.path, "a") as file:
                while self.unwritten:
                    count = file.write(self.unwritten)
                    del self.unwritten[:count]
                    self.written += count
