"""The one exception that users are meant to see, and the report of any other."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


class UserError(ValueError):
    """A mistake in what the user supplied. The message names the cause and the cure."""


def internal_error(error: BaseException, where: str) -> str:
    """Log the traceback of a fault that the session outlives, and return a line for the user."""
    line = f"internal error {where}: {error!r}"
    logging.getLogger("stream_realign").error(line, exc_info=error)
    return line


class Faults:
    """The faults that a session has outlived, for `status`. Any thread may use it."""

    def __init__(self) -> None:
        self.count, self.last = 0, ""
        self._logged = ""

    def report(self, error: BaseException, where: str, outcome: str = "") -> str:
        """Note a fault and return its line. One that only repeats the last is not logged again."""
        line = f"internal error {where}: {error!r}"
        if repr(error) != self._logged:
            self._logged, line = repr(error), internal_error(error, where)
        self.count, self.last = self.count + 1, f"{line}; {outcome}" if outcome else line
        return line

    @contextmanager
    def outlived(self, where: str) -> Iterator[None]:
        """Report a fault in the block, and go on after it."""
        try:
            yield
        except Exception as error:
            self.report(error, where)

    @property
    def warning(self) -> str:
        return self.last + f" ({self.count} faults in all)" * (self.count > 1)
