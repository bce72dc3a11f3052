"""How a run tells its user what is going on."""

import contextlib
from collections.abc import Callable

Bar = contextlib.AbstractContextManager[Callable[[int], None]]


def duration(seconds: float) -> str:
    """Write a time in its most telling unit."""
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.1f} s"


class Progress:
    """Receives a run's news, from any thread. This one is silent; the command line's prints."""

    def say(self, text: str) -> None:
        """Take one line of news."""

    def warn(self, text: str) -> None:
        """Take a warning. The summary has it too."""

    def bar(self, label: str, done: int, total: int) -> Bar:
        """Yield a function that takes the number of blocks just completed."""
        return contextlib.nullcontext(lambda count: None)


class Labelled(Progress):
    """Puts a file's name before its news, when many files run at once."""

    def __init__(self, progress: Progress, label: str) -> None:
        self._progress, self._label = progress, label

    def say(self, text: str) -> None:
        self._progress.say(f"{self._label}: {text}")

    def warn(self, text: str) -> None:
        self._progress.warn(f"{self._label}: {text}")

    def bar(self, label: str, done: int, total: int) -> Bar:
        return self._progress.bar(f"{self._label}: {label}", done, total)
