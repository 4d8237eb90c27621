"""The one exception that users are meant to see, and the report of any other."""

import logging


class UserError(ValueError):
    """A mistake in what the user supplied. The message names the cause and the cure."""


def internal_error(error: BaseException, where: str) -> str:
    """Log the traceback of a fault that the session outlives, and return a line for the user."""
    line = f"internal error {where}: {error!r}"
    logging.getLogger("stream_realign").error(line, exc_info=error)
    return line
