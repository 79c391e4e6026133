"""The two ways in which a command ends with one message and no traceback."""


class BadInput(Exception):
    """A file, setting or argument is wrong. Exit status 2."""


class Failure(Exception):
    """The input was fine, but the work could not be done. Exit status 1."""
