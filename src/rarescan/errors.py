"""The one exception that users are meant to see."""


class InputError(ValueError):
    """Bad input. The message is one line that names the file, the place and the cause."""
