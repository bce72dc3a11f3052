"""The panel: preview what is visible, read the findings, and run the whole job."""

import contextlib
import functools
import json
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import napari
from qtpy.QtCore import Qt
from qtpy.QtWidgets import (
    QHBoxLayout,
    QLabel,
    QPlainTextEdit,
    QProgressBar,
    QPushButton,
    QVBoxLayout,
    QWidget,
)

import crfdask
from crfdask.napari_plugin.background import Background
from crfdask.napari_plugin.form import OutputForm, StepForm
from crfdask.napari_plugin.layers import LARGEST_SIDE, View, origin_of, show_preview, view_of
from crfdask.napari_plugin.reader import KEY, Origin, read


class Panel(QWidget):
    """Restores the image layer that is chosen in it."""

    def __init__(self, napari_viewer: "napari.Viewer") -> None:
        super().__init__()
        self._viewer, self._work = napari_viewer, Background(self)
        self._scratch = tempfile.TemporaryDirectory(prefix="crfdask-", ignore_cleanup_errors=True)
        self._layers: list[Any] = []
        self._previews: list[Any] = []
        self.steps, self.output = StepForm(), OutputForm()
        self.preview_button = QPushButton("Preview the visible region")
        self.run_button, self.cancel_button = QPushButton("Restore all"), QPushButton("Cancel")
        self.findings, self.bar, self.status = QPlainTextEdit(), QProgressBar(), QLabel()
        self._lay_out()
        self.preview_button.clicked.connect(self._preview)
        self.run_button.clicked.connect(self._run)
        self.cancel_button.clicked.connect(self._cancel)
        self.steps.image.currentIndexChanged.connect(self._suggest_output)
        self._work.progressed.connect(self._show_progress)
        self._work.ended.connect(self._end)
        for event in ("inserted", "removed", "renamed"):
            getattr(self._viewer.layers.events, event).connect(self._list_layers)
        self._set_busy(False)
        self._list_layers()

    def _lay_out(self) -> None:
        self.findings.setReadOnly(True)
        self.findings.setPlaceholderText("A preview shows here what was found.")
        self.status.setWordWrap(True)
        self.status.setTextFormat(Qt.TextFormat.PlainText)  # It quotes the names of files.
        self.status.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.status.setMinimumWidth(1)
        layout, buttons = QVBoxLayout(self), QHBoxLayout()
        for widget in (self.steps, self.preview_button, self.findings, self.output):
            layout.addWidget(widget)
        buttons.addWidget(self.run_button)
        buttons.addWidget(self.cancel_button)
        layout.addLayout(buttons)
        layout.addWidget(self.bar)
        layout.addWidget(self.status)

    @property
    def is_busy(self) -> bool:
        """Whether a preview or a run is under way."""
        return self.cancel_button.isEnabled()

    def _list_layers(self, event: object = None) -> None:
        chosen, box = self._layer(), self.steps.image
        self._layers = [
            layer
            for layer in self._viewer.layers
            if isinstance(layer, napari.layers.Image) and layer not in self._previews
        ]
        box.clear()
        box.addItems([layer.name for layer in self._layers])
        box.setCurrentIndex(
            self._layers.index(chosen) if chosen in self._layers else box.count() - 1
        )

    def _layer(self) -> Any:
        place = self.steps.image.currentIndex()
        return self._layers[place] if 0 <= place < len(self._layers) else None

    def _suggest_output(self) -> None:
        if (layer := self._layer()) is not None:
            self.output.suggest(getattr(layer.metadata.get(KEY), "path", layer.source.path))

    @contextlib.contextmanager
    def _chosen(self) -> Iterator[Any]:
        """Yield the layer, and show a mistake in the choices instead of raising it."""
        try:
            yield self._layer()
        except crfdask.InputError as error:
            self.status.setText(str(error))

    def _preview(self) -> None:
        with self._chosen() as layer:
            step, view = self._step_for(layer), view_of(self._viewer, layer)

            def work() -> tuple:
                origin = origin_of(layer, Path(self._scratch.name))
                preview = _surveyed(json.dumps(_pipeline(origin, step)), _age(origin))
                return origin, preview.findings, preview.region(*view[:3])

            self._start("Looking for damage…", work, lambda r: self._show_preview(layer, view, *r))

    def _show_preview(
        self, layer: Any, view: View, origin: Origin, findings: list[str], pixels: Any
    ) -> None:
        if self._work.cancel.is_set():
            self.status.setText("Cancelled.")
            return
        self.findings.setPlainText("\n".join(findings))
        self._remove_previews()
        self._previews = show_preview(self._viewer, layer, origin, view, pixels)
        self._list_layers()
        cut = f"This is the middle {LARGEST_SIDE} pixels; zoom in to judge it. " * view.is_cut
        self.status.setText(f"{cut}Hide the preview layer to compare.")

    def _remove_previews(self) -> None:
        for layer in self._previews:
            if layer in self._viewer.layers:
                self._viewer.layers.remove(layer)
        self._previews = []

    def _run(self) -> None:
        with self._chosen() as layer:
            step, keys = self._step_for(layer), self.output.keys()
            progress, cancel = self._work.progressed.emit, self._work.cancel

            def work() -> tuple:
                pipeline = _pipeline(origin_of(layer, Path(self._scratch.name)), step) | keys
                (summary,) = crfdask.run(pipeline, progress=progress, cancel=cancel)["jobs"]
                return summary, read(summary["output"])

            self._start("Starting…", work, lambda result: self._show_result(layer, *result))

    def _show_result(self, source: Any, summary: dict[str, Any], layers: list) -> None:
        warnings = [f"Warning: {warning}" for warning in summary["warnings"]]
        self.findings.setPlainText("\n".join([*summary["measured"], *warnings]))
        self._remove_previews()
        for number, (data, options, _) in enumerate(layers):
            if len(layers) == 1 and not source.rgb:
                options |= {name: getattr(source, name) for name in ("colormap", "contrast_limits")}
            if not number:  # Or its channels would add to the input's.
                options["blending"] = "translucent_no_depth"
            added = self._viewer.add_image(data, **options)
            if added.ndim == source.ndim:
                for name in ("units", "scale", "translate"):
                    setattr(added, name, getattr(source, name))
        self.bar.setRange(0, 1)
        self.bar.setValue(1)
        self.status.setText(f"{summary['status'].capitalize()}: {summary['output']}")

    def _step_for(self, layer: Any) -> dict[str, Any]:
        if layer is None:
            raise crfdask.InputError("Open an image first.")
        return self.steps.step()

    def _start(self, status: str, work: Callable[[], Any], then: Callable[[Any], None]) -> None:
        self._set_busy(True)
        self._show_progress(status, 0, 0)
        self._work.start(work, then)

    def _show_progress(self, stage: str, done: int, total: int) -> None:
        self.bar.setRange(0, total)
        self.bar.setValue(done)
        if not self._work.cancel.is_set():
            self.status.setText(f"{stage}: {done:,} of {total:,}" if total else stage)

    def _cancel(self) -> None:
        self._work.cancel.set()
        self.status.setText("Cancelling…")

    def _end(self, then: Callable[[Any], None], result: Any) -> None:
        self._set_busy(False)
        if isinstance(result, crfdask.InputError | crfdask.RunError):
            self.status.setText(str(result))
        elif isinstance(result, Exception):
            self.status.setText(f"{type(result).__name__}: {result}")
        else:
            then(result)
        self._work.cancel.clear()

    def _set_busy(self, is_busy: bool) -> None:
        for widget in (self.steps, self.output, self.preview_button, self.run_button):
            widget.setEnabled(not is_busy)
        self.cancel_button.setEnabled(is_busy)
        self.bar.setRange(0, 1)
        self.bar.reset()


def _pipeline(origin: Origin, step: dict[str, Any]) -> dict[str, Any]:
    return {"input": origin.path, "steps": [step], **({"axes": origin.axes} if origin.axes else {})}


def _age(origin: Origin) -> int:
    return 0 if "://" in origin.path else Path(origin.path).stat().st_mtime_ns


@functools.lru_cache(4)
def _surveyed(pipeline: str, age: int) -> crfdask.Preview:
    """Sample an image once for all its regions, and again if the file has changed."""
    return crfdask.Preview(json.loads(pipeline))
