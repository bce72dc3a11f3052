"""The operation ``dust``."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from crfdask.errors import InputError
from crfdask.options import FLAG, NUMBER, check_choice, non_negative, one_of, option
from crfdask.solver.evidence import FOUND, Evidence, Sign, sign
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.operations.dust import grain, scratches, specks
from crfdask.solver.operations.dust.calibration import measure_infrared
from crfdask.solver.operations.dust.duster import SHADES, Duster, DustFinder, lightness
from crfdask.solver.operations.inpaint import Inpaint
from crfdask.solver.steps.harm import Habits
from crfdask.solver.steps.repair import Finder
from crfdask.solver.steps.request import Finding
from crfdask.stored import stored

_CHOICES = ("auto", *SHADES, "both")
_LEAST_SIDE = 24
# Silver and Kodachrome stop infrared as dust does, so that it shows the whole picture.
_MOST_SHARE = 0.15
_OPAQUE = "the infrared shows the picture too, as that of silver film and Kodachrome does"


@stored("Request", "dust")
@dataclass(frozen=True, kw_only=True)
class Dust(Finder):
    """Find and mend dust, hairs and scratches."""

    operation = "dust"
    change_caption = "Orange pixels were replaced. They are not measurements."
    fills = True

    dust: str = option("auto", one_of(*_CHOICES))
    sensitivity: float = option(1.0, NUMBER)
    grain: bool = option(True, FLAG)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("dust", check_choice("dust", self.dust, _CHOICES))
        if not non_negative("sensitivity", self.sensitivity):
            raise InputError("sensitivity must be above 0. The default is 1.")

    def find(self, kind: ImageKind, sample: Sequence[Tile], whole: WholeImage) -> Finding:
        tiles = [tile for tile in sample if min(tile.pixels.shape[1:]) >= _LEAST_SIDE]
        values = np.concatenate([[], *(t.floats(kind.nodata)[:, ::3, ::3].ravel() for t in tiles)])
        if not (values := values[~np.isnan(values)]).size:
            return Finding(None, (Evidence.none("dust", "the picture is too small or blank"),))
        black, white = np.quantile(values, [0.001, 0.999]).tolist()
        if kind.dtype == "uint8" and white >= 128:
            black, white = 0, 255
        finder = DustFinder(black, white if white > black else black + 255, self.sensitivity)
        pictures = [finder.picture(tile, kind.nodata) for tile in tiles]
        if self.dust == "auto" and kind.has_infrared:
            if not (infrared := measure_infrared(pictures, tiles)):
                return Finding(None, (Evidence.none("dust", "the infrared shows nothing"),))
            finder = replace(finder, infrared=infrared)
        else:
            finder = self._for_picture(finder, pictures)
        marks = [finder.marks(tile, kind.nodata) for tile in tiles]
        count = sum(np.sum(mask if add is None else mask | add.any(axis=0)) for mask, add in marks)
        area = sum(mask.size for mask, _ in marks)
        is_whole = area == np.prod(whole.shape) // kind.bands
        share = float(count / area)
        signs = [Sign("share_of_pixels", share, 0.9 * bool(count or not is_whole), "nothing shows")]
        if finder.infrared:
            signs.append(sign("share_in_infrared", share, _MOST_SHARE, _MOST_SHARE / 2, _OPAQUE))
        evidence = self.weigh(signs, finder.describe())
        if evidence.outcome != FOUND:
            return Finding(None, (evidence,))
        gappy = [
            Tile.from_masks(tile.pixels, tile.unknown(kind.nodata), mask[None])
            for tile, (mask, _) in zip(tiles, marks, strict=True)
        ]
        # Where the noise goes too, a finer fill would take as long as that, and gain little.
        preset = "fast" if self.preset == "balanced" and not self.grain else self.preset
        filler = Inpaint(sigma=0, preset=preset, prior=self.prior).prepare(kind, gappy)
        radius = grain.RADIUS if finder.infrared else 1  # Without it, only small specks are found.
        return Finding(Duster(kind.bands, finder, filler, self.grain, share, radius), (evidence,))

    def habits(self, restorer: Duster) -> Habits:
        # The soft edge that dust leaves passes for detail, so dust always seems to follow it.
        return Habits(True, True, True, _MOST_SHARE)

    def on_trial(self, restorer: Duster) -> Duster:
        return restorer.rough()

    def _for_picture(self, finder: DustFinder, pictures: list[np.ndarray]) -> DustFinder:
        """Choose the shade if need be, and the one direction in which the film was drawn."""
        busy = specks.busyness([lightness(picture, "bright") for picture in pictures])

        def amount(shade: str, axis: int | None) -> int:
            lights = (lightness(picture, shade) for picture in pictures)
            if axis is None:
                return sum(specks.find_specks(light, busy, 1).sum() for light in lights)
            turned = (np.ascontiguousarray(light.swapaxes(0, axis)) for light in lights)
            return sum(scratches.find_scratches(light, busy, 1).sum() for light in turned)

        shades = [self.dust] if self.dust in SHADES else list(SHADES)
        lines = {(shade, axis): amount(shade, axis) for shade in shades for axis in (0, 1)}
        if self.dust == "auto":
            shades = [
                max(shades, key=lambda s: 3 * amount(s, None) + abs(lines[s, 0] - lines[s, 1]))
            ]
        axis = max((0, 1), key=lambda axis: sum(lines[shade, axis] for shade in shades))
        scratched = tuple((shade, axis) for shade in shades)
        return replace(finder, busy=busy, shades=tuple(shades), scratched=scratched)
