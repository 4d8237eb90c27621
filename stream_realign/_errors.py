"""The one exception that users are meant to see."""


class UserError(ValueError):
    """A mistake in what the user supplied. The message names the cause and the cure."""
