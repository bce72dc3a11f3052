"""Which sub-blocks of a CZI file make up each image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from crfdask.formats.read.czi.directory import Span, SubBlock
from crfdask.formats.reader import unsupported

# Acquisition block, view, illumination, rotation and phase come before the usual three.
LEAD = "BVIRHTZC"
AS_COVERED = (1.0, 1.0)
# A pyramid's next level is at least twice as coarse. Tiles of one level differ only by rounding.
_LEVEL_RATIO = 1.5
Scale = tuple[float, float]


@dataclass
class Scene:
    """The channels of one scene that share a grid, and are all grey or all RGB.

    Attributes
    ----------
    scale
        The stored rows and columns for each one of the file's own grid. PALM has more.
    spans
        By axis letter, the first index and the one past the last, at full resolution.
    types
        The pixel type of each channel that has pixels.
    channels
        The index of each channel.
    tile
        The most rows and columns that a tile has.
    shrinks
        The factors by which the pyramid's levels are smaller.
    planes
        How many planes of one channel have pixels.
    is_plain
        Whether every sub-block is a tile of one plane on the file's own grid.
    """

    number: int | None
    scale: Scale = AS_COVERED
    spans: dict[str, tuple[int, int]] = field(default_factory=dict)
    types: dict[int, str] = field(default_factory=dict)
    channels: list[int] = field(default_factory=list)
    tile: tuple[int, int] = (1, 1)
    shrinks: set[int] = field(default_factory=set)
    planes: int = 0
    is_plain: bool = True

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis that the file names."""
        spans = {axis: self.spans[axis] for axis in LEAD + "YX" if axis in self.spans}
        return {a: stop - start for a, (start, stop) in spans.items()} | {"C": len(self.channels)}

    @property
    def line_axis(self) -> str | None:
        """Z or T, if one line was scanned again and again. Those lines are a picture's rows."""
        sizes = self.sizes
        return next((a for a in "ZT" if sizes["Y"] == 1 and sizes.get(a, 1) > 1), None)

    def box(self, block: SubBlock) -> dict[str, tuple[int, int]]:
        """Return the indices that a sub-block spans, in stored pixels."""
        box = {a: (s.start, s.start + max(s.size, 1)) for a, s in block.spans.items() if a in LEAD}
        for axis, scale in zip("YX", self.scale, strict=True):
            start = round(block.first(axis) * scale)
            box[axis] = start, start + block.spans[axis].stored
        return box

    def holds(self, block: SubBlock) -> bool:
        """Tell whether a sub-block is part of this image at its full resolution."""
        is_here = _scene_of(block) == self.number and block.first("C") in self.types
        return is_here and _has_scale(block, self.scale)


def find_scenes(path: str, blocks: Sequence[SubBlock], *, in_part: bool = False) -> list[Scene]:
    """Return each scene on the file's own grid, and then the channels that lie on other grids."""
    channels: dict[tuple[int | None, int], list[SubBlock]] = {}
    for block in map(_first_plane, blocks) if in_part else blocks:
        channels.setdefault((_scene_of(block), block.first("C")), []).append(block)
    groups: dict[tuple[int | None, Scale, bool], list[SubBlock]] = {}
    for (number, _), own in sorted(channels.items(), key=lambda item: item[0][1]):
        scale = AS_COVERED if in_part else _finest(own)
        groups.setdefault((number, scale, own[0].kind.startswith("Bgr")), []).extend(own)
    found = [_scene(number, scale, own) for (number, scale, _), own in groups.items()]
    if not (found := [scene for scene in found if scene.spans]):
        raise unsupported(path, "no tile at full resolution")
    for scene in found:
        taken = {c for other in found if other.number == scene.number for c in other.types}
        between = range(min(scene.types), max(scene.types) + 1)
        scene.channels = [c for c in between if c in scene.types or c not in taken]
    return sorted(found, key=lambda scene: (scene.scale != AS_COVERED, scene.number or 0))


def _scene_of(block: SubBlock) -> int | None:
    return block.first("S") if "S" in block.spans else None


def _first_plane(block: SubBlock) -> SubBlock:
    spans = {a: s if a in "YX" else Span(s.start, 1, 1) for a, s in block.spans.items()}
    return block._replace(spans=spans)


def _finest(blocks: list[SubBlock]) -> Scale:
    """Return the scale of a channel's full resolution, which its largest tile tells best."""
    most = max(max(block.scale) for block in blocks)
    if most == 1 and any(block.scale == AS_COVERED for block in blocks):
        return AS_COVERED
    fine = [block for block in blocks if max(block.scale) * _LEVEL_RATIO > most]
    return max(fine, key=lambda block: block.spans["Y"].stored * block.spans["X"].stored).scale


def _has_scale(block: SubBlock, scale: Scale) -> bool:
    if scale == AS_COVERED:
        return block.scale == scale
    spans = block.spans["Y"], block.spans["X"]
    return all(abs(s.stored - s.size * n) <= max(n, 1) for s, n in zip(spans, scale, strict=True))


def _scene(number: int | None, scale: Scale, blocks: list[SubBlock]) -> Scene:
    scene, planes = Scene(number, scale), set()
    for block in blocks:
        if not _has_scale(block, scale):
            down, across = block.spans["Y"], block.spans["X"]
            scene.shrinks.add(round(max(down.size, across.size) / max(down.stored, across.stored)))
            continue
        box = scene.box(block)
        for axis, (start, stop) in box.items():
            known = scene.spans.get(axis, (start, stop))
            scene.spans[axis] = min(start, known[0]), max(stop, known[1])
        scene.types |= dict.fromkeys(range(*box.get("C", (0, 1))), block.kind)
        height, width = (block.spans[axis].stored for axis in "YX")
        scene.tile = max(scene.tile[0], height), max(scene.tile[1], width)
        planes.add(tuple(box.get(axis, (0, 1)) for axis in LEAD))
    counts = [math.prod(stop - start for start, stop in plane) for plane in planes]
    scene.planes, scene.is_plain = sum(counts), scale == AS_COVERED and set(counts) <= {1}
    return scene
