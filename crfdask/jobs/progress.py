"""How a run tells its user what is going on."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator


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

    @contextlib.contextmanager
    def bar(self, label: str, done: int, total: int) -> Iterator[Callable[[int], None]]:
        """Yield a function that takes the number of blocks just completed."""
        yield lambda count: None


class Labelled(Progress):
    """Puts a file's name before its news, when many files run at once."""

    def __init__(self, progress: Progress, label: str) -> None:
        self._progress, self._label = progress, label

    def say(self, text: str) -> None:
        self._progress.say(f"{self._label}: {text}")

    def warn(self, text: str) -> None:
        self._progress.warn(f"{self._label}: {text}")

    @contextlib.contextmanager
    def bar(self, label: str, done: int, total: int) -> Iterator[Callable[[int], None]]:
        with self._progress.bar(f"{self._label}: {label}", done, total) as advance:
            yield advance
