"""``restore``, ``denoise``, ``inpaint`` and ``deblur``."""

import dataclasses
from typing import Any

import click

from crfdask.cli import options

_common = options.together(
    click.argument("input", metavar="IN"),
    click.argument("output", metavar="OUT"),
    options.solver,
    options.image_choice,
    options.tile,
    options.cluster,
    options.part,
    click.option(
        "--zarr-format",
        type=click.Choice([2, 3]),
        help="2 (the default) for OME-Zarr 0.4; 3 for shards and OME-Zarr 0.5.",
    ),
    options.encoding,
    options.overwrite,
    options.dry_run,
    options.as_json,
    click.option("--report", metavar="FILE.html", help="Also write a page about the result."),
)


@click.command()
@options.finding
@options.speckle
@options.blanks
@_common
def restore(**given: Any) -> None:
    """Find stripes, spots, dust and noise, and mend them.

    IN is an image file, a Zarr store or a URL. OUT ends in .zarr, .tif, .ome.tif, .png or .fits.
    It says what it finds, and leaves the rest alone. Replaced pixels are marked in OUT's
    NAME.filled.tif or .png, which you can edit and pass to inpaint --mask.
    """
    _restore("restore", **given)


@click.command()
@options.speckle
@options.blanks
@_common
def denoise(**given: Any) -> None:
    """Remove noise.

    IN is an image file, a Zarr store or a URL. OUT ends in .zarr, .tif, .ome.tif, .png or .fits.
    """
    _restore("denoise", **given)


@click.command()
@click.option(
    "--mask",
    metavar="FILE",
    help="An image of the same size. Any colour on black or on a transparent layer means missing.",
)
@click.option("--mask-per-band", is_flag=True, help="Each colour of the mask marks only its band.")
@click.option(
    "--missing",
    metavar="VALUE|nan|nodata",
    help="Pixels with this value are missing. Without --mask, the default is nodata.",
)
@click.option(
    "--max-gap",
    type=int,
    metavar="N",
    help="Leave holes that are wider than this in both directions. The default is 64.",
)
@_common
def inpaint(**given: Any) -> None:
    """Fill missing pixels.

    IN is an image file, a Zarr store or a URL. OUT ends in .zarr, .tif, .ome.tif, .png or .fits.
    Observed pixels stay as they are, unless --sigma or --noise is given.
    """
    _restore("inpaint", **given)


@click.command()
@click.option(
    "--psf",
    multiple=True,
    callback=lambda context, option, psfs: psfs if len(psfs) > 1 else next(iter(psfs), None),
    metavar="FILE|NAME",
    help="The blur: an image, a .npy or .csv file, gaussian:SIGMA, disk:RADIUS or "
    "motion:LENGTH,DEGREES. For a microscope: widefield, confocal, beads:FILE, a stack or "
    "gaussian:Z,Y,X. Repeat it for each channel. The default, auto, estimates it.",
)
@options.save_psf
@options.blanks
@_common
def deblur(**given: Any) -> None:
    """Undo a blur, which is estimated unless it is given.

    IN is an image file, a Zarr store or a URL. OUT ends in .zarr, .tif, .ome.tif, .png or .fits.
    """
    _restore("deblur", **given)


def _take_fields(cls: type, given: dict[str, Any]) -> dict[str, Any]:
    """Remove the options that are fields of a dataclass, and return them."""
    return {f.name: given.pop(f.name) for f in dataclasses.fields(cls) if f.name in given}


def _restore(
    operation: str,
    *,
    dry_run: bool,
    as_json: bool,
    report: str | None,
    part: str | None,
    save_psf: str | None = None,
    **given: Any,
) -> None:
    from crfdask.cli import terminal
    from crfdask.cli.report import check_report, write_report
    from crfdask.jobs.cluster.spec import ClusterSpec
    from crfdask.jobs.parts import restore_file
    from crfdask.jobs.plan import plan_job
    from crfdask.jobs.spec.job import Job, make_step
    from crfdask.jobs.summary import PART_DONE

    given = {name: value for name, value in given.items() if value is not None}
    files, cluster = _take_fields(Job, given), ClusterSpec(**_take_fields(ClusterSpec, given))
    files["share"] = options.share_of(part, cluster.scheduler)
    job = Job(steps=(make_step(operation, has_mask="mask" in files, **given),), **files)
    check_report(report, [job])
    if save_psf is not None:
        from crfdask.reports import psf

        target = psf.check_psf_file(save_psf, overwrite=job.overwrite, keep=(job.input, job.output))
    with terminal.Terminal() as news, terminal.json_even_if_failed(as_json):
        summary = plan_job(job, cluster) if dry_run else restore_file(job, cluster, progress=news)
        for line in (terminal.plan_lines if dry_run else terminal.summary_lines)(summary):
            news.say(line)
        is_whole = not dry_run and summary["status"] != PART_DONE
        if save_psf is not None and is_whole:
            news.say(psf.save_psf(target, psf.psfs_of_run(summary)))
    if is_whole:
        write_report(report, summary, job)
    if as_json:
        terminal.print_json(summary)
