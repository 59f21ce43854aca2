"""The one error that users are meant to read."""


class InputError(ValueError):
    """A file, message or setting cannot be used. The text names the cause and the way out."""
