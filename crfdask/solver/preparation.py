"""Turn requests into a recipe: look for the damage, test each step on the sample, and settle it."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from crfdask.errors import InputError
from crfdask.grid import Rectangle
from crfdask.solver.evidence import FOUND, GENTLE, LEFT, LIKELY, Evidence, Sign, figures, weakest
from crfdask.solver.image import mosaic
from crfdask.solver.image.sample import Sample, band_of, find_mosaic, sites_of
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.operations import Denoise
from crfdask.solver.operations.deblur.channels import PassOver
from crfdask.solver.recipe import Recipe, Step
from crfdask.solver.steps import harm
from crfdask.solver.steps.repair import Repair, unscreened
from crfdask.solver.steps.request import Finding, Request, Restorer
from crfdask.solver.steps.stack import Box
from crfdask.solver.values.stains import look_like_stains

_MOST_TRIALS = 4
_BOXES_ON_TRIAL = 2


@dataclass(frozen=True)
class _View:
    """What one step sees of the image: the sample after the steps before it, and the whole."""

    kind: ImageKind
    sample: Sequence[Tile]
    whole: WholeImage | None
    repairs: Recipe
    """What the whole image has to go through, to be as the sample is."""
    of_mosaic: WholeImage | None = None
    band: int | None = None

    def sites(self) -> Self:
        """Return the view of a mosaic's four sites."""
        return dataclasses.replace(
            self,
            kind=mosaic.kind_of_sites(self.kind),
            sample=sites_of(self.sample),
            whole=self.whole and mosaic.whole_of_sites(self.whole),
            of_mosaic=self.whole,
        )

    def of_band(self, band: int, are_stains: bool) -> Self:
        """Return the view of one band."""
        kind = dataclasses.replace(
            self.kind, bands=1, is_rgb=False, stains=are_stains or None, is_mosaic=False
        )
        return dataclasses.replace(self, kind=kind, sample=band_of(self.sample, band), band=band)

    def repaired(self) -> Self:
        """Return the view in which what is read of the whole image has been through the repairs."""
        if (whole := self.whole) is None or not self.repairs.steps:
            return self

        def read(places: Sequence[Rectangle]) -> Sequence[Tile]:
            return self.repairs.as_later_steps_see(
                [
                    dataclasses.replace(tile, origin=(place.rows.start, place.columns.start))
                    for tile, place in zip(whole.read(places), places, strict=True)
                ]
            )

        return dataclasses.replace(self, whole=WholeImage(whole.shape, read))

    @property
    def whole_of_band(self) -> WholeImage | None:
        """The whole image, with only the band of this view."""
        return self.whole and self.whole.of_band(self.band or 0)

    def narrowed(self, boxes: Sequence[Box]) -> list[Box]:
        """Return boxes that `boxes` gave for all bands, as this view has them."""
        return [[t if self.band is None else t.band(self.band) for t in box] for box in boxes]

    def boxes(self, axis: int, count: int | None = None) -> list[Box]:
        """Return boxes of consecutive planes, with all bands."""
        whole = self.of_mosaic or self.whole
        boxes = whole.boxes(axis, count) if whole else []
        seen = [self.repairs.as_later_steps_see(box) for box in boxes]
        return [[mosaic.as_sites(t) if self.of_mosaic else t for t in box] for box in seen]


def prepare(
    requests: Sequence[Request],
    image: ImageKind,
    sample: Sequence[Tile],
    whole: WholeImage | None = None,
    after: Recipe | None = None,
) -> Recipe:
    """Measure what the requests leave open, on a sample of the image or on all that they need.

    If they run `after` some repairs, the sample has been through those.
    """
    requests = [part for request in requests for part in request.parts(image)]
    sample = sample if isinstance(sample, Sample) else Sample(sample)
    steps: list[Step] = []
    absent, evidence, axis = [], [], _common_axis(requests, image)
    is_mosaic = False
    if whole and image.bands == 1 and any(request.takes_sites for request in requests):
        evidence.append(find_mosaic(sample, image))
        is_mosaic = evidence[0].outcome == FOUND
    for index, request in enumerate(requests):
        if steps and steps[-1].name == request.done_by:
            continue
        seen = unscreened(sample) if isinstance(request, Denoise) else sample
        view = _View(image, seen, whole, after or Recipe(image, tuple(steps)).repairs)
        view = view.repaired() if request.reads_repaired else view
        on_sites = is_mosaic and request.takes_sites
        step, found = _step(request, view.sites() if on_sites else view, axis)
        evidence += found
        if step is None:
            absent += [request.operation] * bool(found)  # A mere glance leaves no word.
            continue
        steps.append(dataclasses.replace(step, on_sites=on_sites, notes=request.notes(image)))
        if not isinstance(request.halo, int):
            steps[-1] = dataclasses.replace(steps[-1], halo=steps[-1].in_pixels(step.halo))
        rest = [later for later in requests[index + 1 :] if later.done_by != request.operation]
        if any(later.sampling(image) for later in rest):
            sample = Recipe(image, (steps[-1],)).as_later_steps_see(sample)
    axis = axis if any(step.plane_halo for step in steps) else None
    return Recipe(image, tuple(steps), tuple(absent), axis, tuple(evidence))


def _common_axis(requests: Sequence[Request], image: ImageKind) -> int | None:
    """Return the one axis along which the steps work. One that is named comes before a guess."""
    named = [request for request in requests if request.along != "auto"]
    for some in (named, requests):
        axes = {request.stack_axis(image) for request in some} - {None}
        if len(axes) > 1:
            raise InputError("The steps work along different axes. Run one pipeline for each.")
        if axes:
            return axes.pop()
    return None


def _step(request: Request, view: _View, axis: int | None) -> tuple[Step | None, list[Evidence]]:
    """Return the step for one request, unless it has nothing to do, and its evidence."""
    parts, are_stains = _examined(request, view)
    is_guarded = request.is_guarded and any(finding.evidence for _, finding in parts)
    others = _other_planes(view) if is_guarded else []
    if is_guarded:
        parts = [(own, _guarded(request, found, own, own.narrowed(others))) for own, found in parts]
    evidence = [
        one if own.band is None else dataclasses.replace(one, bands=(own.band,))
        for own, finding in parts
        for one in finding.evidence
    ]
    if not any(finding.restorer for _, finding in parts):
        return None, evidence
    restorers = [finding.restorer or PassOver() for _, finding in parts]
    is_across = axis is not None and request.stack_axis(view.kind) == axis
    if is_across and axis is not None and view.whole and view.whole.shape[axis] > 1:
        boxes = view.boxes(axis)
        restorers = [
            request.across_planes(one, view.kind, own.narrowed(boxes))
            for one, (own, _) in zip(restorers, parts, strict=True)
        ]
    halo = request.halo
    if not isinstance(halo, int):
        halo = max(one.exact_halo if halo else one.default_halo for one in restorers)
    return Step(
        request.operation, tuple(restorers), halo, request.keeps_range, are_stains
    ), evidence


def _examined(request: Request, view: _View) -> tuple[list[tuple[_View, Finding]], bool]:
    """Return one finding or one for each band, and whether the bands are stains."""
    image = view.kind
    if not request.mixes_bands:
        return [(view, request.examine(image, view.sample, view.whole))], False
    is_open = image.bands > 1 and not (request.independent_channels or request.joint_channels)
    are_stains = is_open and bool(image.stains)
    if not are_stains and not (request.independent_channels and image.bands > 1):
        joint = request.examine(image, view.sample, view.whole)
        if is_open and image.stains is None and joint.restorer:
            are_stains = look_like_stains(view.sample, image, joint.restorer.noise)
        if not are_stains:
            return [(view, joint)], False
    views = [view.of_band(band, are_stains) for band in range(image.bands)]
    return [
        (own, request.of_band(band, image).examine(own.kind, own.sample, own.whole_of_band))
        for band, own in enumerate(views)
    ], are_stains


def _other_planes(view: _View) -> list[Box]:
    """Return pairs of planes, far enough apart that interpolation has not mixed their noise."""
    lead = view.whole.shape[:-3] if view.whole else ()
    axes = [axis for axis, length in enumerate(lead) if length > 1]
    return [[box[0], box[:4][-1]] for box in view.boxes(axes[-1], _BOXES_ON_TRIAL)] if axes else []


def _guarded(request: Request, finding: Finding, view: _View, others: Sequence[Box]) -> Finding:
    """Go more gently, or leave bands alone, until what is removed no longer looks like harm."""
    restorer, objections = finding.restorer, dict[int, Sign]()
    for number in range(_MOST_TRIALS):
        failed = _objections(request, restorer, view, others) if restorer else {}
        if not (failed and restorer):
            break
        objections = failed | objections
        is_last = number == _MOST_TRIALS - 1
        restorer = request.gentler(restorer, view.kind, view.sample, set(failed), is_last)
    evidence = [one for one in finding.evidence if not set(one.bands or [0]) & set(objections)]
    damage = finding.evidence[0].damage
    for band, objection in sorted(objections.items()):
        earlier = [one for one in finding.evidence if band in (one.bands or [band])]
        measured = (*(pair for one in earlier for pair in one.measured), *figures([objection[:2]]))
        outcome = GENTLE if restorer and restorer.noise.band_sigmas[band] else LEFT
        bands = (band,) * (view.kind.bands > 1)
        support = round(objection.support, 2)
        evidence.append(Evidence(damage, outcome, support, objection.objection, measured, bands))
    if restorer is None:
        evidence = [one for one in evidence if one.outcome != FOUND] or evidence
    return Finding(restorer, tuple(evidence))


def _objections(
    request: Request, restorer: Restorer, view: _View, others: Sequence[Box]
) -> dict[int, Sign]:
    """Try a restorer on the sample, and return the gravest objection for each band that has one."""
    nodata, habits, quick = view.kind.nodata, request.habits(restorer), request.on_trial(restorer)
    step = Step(request.operation, (quick,), 0, request.keeps_range)

    def tried(tiles: Sequence[Tile]) -> list[harm.Trial]:
        results = step.restore_sample(tiles, view.kind)
        return [harm.Trial.of(*pair, nodata) for pair in zip(tiles, results, strict=True)]

    # Rare faults need the whole sample. The solver is slow, and does the same everywhere.
    is_repair = isinstance(restorer, Repair)
    windows = view.sample if is_repair else harm.trial_windows(view.sample, nodata)
    if not (trials := tried(windows)):
        return {}
    pairs = [] if habits.recurs_in_planes else list(map(tried, others))
    signs = {
        band: weakest(harm.signs_of_harm(trials, pairs, band, restorer.noise, habits))
        for band in range(view.kind.bands)
    }
    return {band: one for band, one in signs.items() if one.support < LIKELY}
