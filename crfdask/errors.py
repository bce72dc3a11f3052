"""The errors that crfdask raises on purpose. Each message names a cause and a remedy."""


class InputError(ValueError):
    """A bad argument, option or file. The command line exits with status 2."""


class RunError(RuntimeError):
    """A run that started and could not finish. The command line exits with status 1."""
