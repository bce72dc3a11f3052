"""How a run tells its user what is going on."""

import contextlib
import threading
from collections.abc import Callable, Iterator

Bar = contextlib.AbstractContextManager[Callable[[int], None]]


def duration(seconds: float) -> str:
    """Write a time in its most telling unit."""
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.1f} s"


class Progress:
    """Receives a run's news, from any thread. This one is silent; the command line's prints."""

    cancel: threading.Event | None = None
    """Once it is set, the run gives up."""

    def say(self, text: str) -> None:
        """Take one line of news."""

    def warn(self, text: str) -> None:
        """Take a warning. The summary has it too."""

    def bar(self, label: str, done: int, total: int) -> Bar:
        """Yield a function that takes the number of blocks just completed."""
        return contextlib.nullcontext(lambda count: None)


class Watched(Progress):
    """Hands the news to the ``progress`` of `crfdask.run`."""

    def __init__(
        self, report: Callable[[str, int, int], object] | None, cancel: threading.Event | None
    ) -> None:
        self._report, self.cancel = report or (lambda *news: None), cancel

    def say(self, text: str) -> None:
        self._report(text, 0, 0)

    @contextlib.contextmanager
    def bar(self, label: str, done: int, total: int) -> Iterator[Callable[[int], None]]:
        def advance(count: int) -> None:
            nonlocal done
            done += count
            self._report(label, done, total)

        advance(0)
        yield advance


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
