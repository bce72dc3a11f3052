"""One piece of work at a time, away from the window's thread."""

import threading
from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QCoreApplication, QObject, Signal

_PATIENCE_SECONDS = 20


class Background(QObject):
    """Runs a function in a thread. Its signals arrive on the window's thread.

    Attributes
    ----------
    cancel
        Set when the work should stop: by the user, or because the window is closing.
    """

    progressed = Signal(str, int, int)
    ended = Signal(object, object)
    """The function to call with the result, and that result or an exception."""

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.cancel = cancel = threading.Event()
        self._thread: threading.Thread | None = None
        parent.destroyed.connect(lambda: cancel.set())
        if application := QCoreApplication.instance():
            application.aboutToQuit.connect(self.stop)

    def start(self, work: Callable[[], Any], then: Callable[[Any], None]) -> None:
        """Begin the work."""
        self.cancel.clear()
        self._thread = threading.Thread(target=self._run, args=(work, then), daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Cancel the work, and give a run the time to end its workers and release its output."""
        self.cancel.set()
        if self._thread is not None:
            self._thread.join(_PATIENCE_SECONDS)

    def _run(self, work: Callable[[], Any], then: Callable[[Any], None]) -> None:
        try:
            result = work()
        except Exception as error:
            result = error
        try:
            self.ended.emit(then, result)
        except RuntimeError:  # The panel is gone.
            return
