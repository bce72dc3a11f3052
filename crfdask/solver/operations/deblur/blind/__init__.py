"""Undo a blur that is not known: the ``psf`` named ``auto``."""

from collections.abc import Sequence

from crfdask.solver.evidence import FOUND
from crfdask.solver.image.tile import ImageKind, Tile
from crfdask.solver.image.whole_image import WholeImage
from crfdask.solver.operations.deblur.blind.choice import estimate_blur
from crfdask.solver.operations.deblur.focus.follower import follow_focus
from crfdask.solver.operations.deblur.known import restorer_for
from crfdask.solver.steps.request import Finding, Request


def find_blur(
    request: Request, kind: ImageKind, sample: Sequence[Tile], whole: WholeImage | None
) -> Finding:
    """Return what undoes the blur, unless the image is sharp or the estimate is in doubt."""
    if varying := follow_focus(request, kind, sample, whole):
        return varying
    weights, evidence = estimate_blur(kind, sample, whole)
    if request.insists and weights.size > 1:
        evidence = evidence.insisted()
    if evidence.outcome != FOUND:
        return Finding(None, (evidence,))
    return Finding(restorer_for(request, weights, kind, sample, whole), (evidence,))
