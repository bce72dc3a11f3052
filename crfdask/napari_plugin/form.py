"""The panel's choices, and the pipeline that they spell."""

from pathlib import Path
from typing import Any

from qtpy.QtWidgets import (
    QCheckBox,
    QComboBox,
    QDoubleSpinBox,
    QFileDialog,
    QFormLayout,
    QGridLayout,
    QHBoxLayout,
    QLineEdit,
    QToolButton,
    QWidget,
)

import crfdask

_USUAL_KINDS = ["stripes", "spots", "noise"]


def _choice(*words: str, current: int = 0) -> QComboBox:
    box = QComboBox()
    box.addItems(words)
    box.setCurrentIndex(current)
    return box


def _form(widget: QWidget) -> QFormLayout:
    layout = QFormLayout(widget)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)
    return layout


class StepForm(QWidget):
    """What to restore, and how."""

    def __init__(self) -> None:
        super().__init__()
        self.image = QComboBox()
        self.image.setSizeAdjustPolicy(
            QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )
        self.kinds = {kind: QCheckBox(kind) for kind in (*_USUAL_KINDS, "dust", "screen", "blur")}
        self.stripes = _choice("auto", "vertical", "horizontal")
        self.stripes.setEditable(True)
        self.stripes.setToolTip("Their direction, or degrees clockwise from the columns.")
        self.insist = QCheckBox("Insist")
        self.insist.setToolTip("Mend the ticked kinds even where they may be the picture.")
        self.preset = _choice("fast", "balanced", "best", current=1)
        self.strength = QDoubleSpinBox()
        self.strength.setRange(0.1, 4)
        self.strength.setSingleStep(0.1)
        self.strength.setValue(1)
        self.strength.setToolTip("Below 1 keeps more grain, and above 1 smooths more.")
        self.psf = QLineEdit()
        self.psf.setPlaceholderText("widefield, confocal, beads:FILE or a file")
        self.psf.setToolTip("Undo this blur and the noise, instead of mending the ticked kinds.")
        kinds, layout = QGridLayout(), _form(self)
        for number, (kind, box) in enumerate(self.kinds.items()):
            box.setChecked(kind in _USUAL_KINDS)
            kinds.addWidget(box, *divmod(number, 2))
        layout.addRow("Image", self.image)
        layout.addRow("Mend", kinds)
        layout.addRow("", self.insist)
        layout.addRow("Stripes", self.stripes)
        layout.addRow("PSF", self.psf)
        layout.addRow("Preset", self.preset)
        layout.addRow("Strength", self.strength)

    def step(self) -> dict[str, Any]:
        """Return the pipeline's one step."""
        if psf := self.psf.text().strip():
            how = {"preset": self.preset.currentText(), "strength": self.strength.value()}
            return {"operation": "deblur", "psf": psf, **how}
        kinds = [kind for kind, box in self.kinds.items() if box.isChecked()]
        if not kinds:
            raise crfdask.InputError("Tick at least one kind of damage to mend.")
        step = {"operation": "restore", "preset": self.preset.currentText()}
        # With no list, a film scan's infrared channel brings in dust by itself.
        fix = {} if kinds == _USUAL_KINDS else {"fix": kinds}
        insist = {"insist": kinds} if self.insist.isChecked() else {}
        step["stripes"] = self.stripes.currentText()
        return {**step, "strength": self.strength.value(), **fix, **insist}


class OutputForm(QWidget):
    """Where the result goes, and in what form."""

    def __init__(self) -> None:
        super().__init__()
        self.path, self._suggested = QLineEdit(), ""
        self.path.setPlaceholderText(".zarr, .tif, .ome.tif, .png or .fits")
        self.compression = _choice("lossless", "zstd", "jpeg")
        self.keep_label = QCheckBox("Keep a slide's label")
        self.overwrite = QCheckBox("Overwrite")
        browse, row, layout = QToolButton(), QHBoxLayout(), _form(self)
        browse.setText("…")
        browse.clicked.connect(self._browse)
        row.addWidget(self.path)
        row.addWidget(browse)
        layout.addRow("Output", row)
        layout.addRow("Compression", self.compression)
        layout.addRow(self.keep_label)
        layout.addRow(self.overwrite)

    def suggest(self, source: str | None) -> None:
        """Name an output beside a local input, unless the user has named one."""
        if self.path.text() == self._suggested:
            place = Path(source) if source and "://" not in source else Path.cwd() / "image"
            stem = place.stem.removesuffix(".ome")
            self._suggested = str(place.with_name(f"{stem}-restored.zarr"))
            self.path.setText(self._suggested)

    def _browse(self) -> None:
        kinds = "Images (*.zarr *.tif *.png)"
        no_question = QFileDialog.Option.DontConfirmOverwrite
        path, _ = QFileDialog.getSaveFileName(
            self, "Output", self.path.text(), kinds, options=no_question
        )
        self.path.setText(path or self.path.text())

    def keys(self) -> dict[str, Any]:
        """Return the pipeline's keys for the output."""
        if not (path := self.path.text().strip()):
            raise crfdask.InputError("Name an output first.")
        chosen = self.compression.currentText()
        return {
            # A pipeline's output is a pattern.
            "output": path.replace("{", "{{").replace("}", "}}"),
            "keep_label": self.keep_label.isChecked(),
            "overwrite": self.overwrite.isChecked(),
            **({"compression": chosen} if self.compression.currentIndex() else {}),
        }
