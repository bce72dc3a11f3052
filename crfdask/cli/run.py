"""``run``."""

from typing import Any

import click

from crfdask.cli import options


@click.command("run")
@click.argument("file", metavar="PIPELINE.toml")
@click.option(
    "--input",
    "inputs",
    multiple=True,
    metavar="PATH|GLOB",
    help="In place of the file's inputs. Repeat it for several, and quote a glob.",
)
@click.option(
    "--output", metavar="PATTERN", help="In place of the file's, such as out/{stem}.zarr."
)
@options.tile
@options.cluster
@options.part
@options.encoding
@options.overwrite
@options.dry_run
@options.as_json
@click.option("--report", metavar="FILE.html", help="With one input, also write a page about it.")
def command(
    file: str, dry_run: bool, as_json: bool, report: str | None, part: str | None, **given: Any
) -> None:
    """Run the steps of a pipeline file on its inputs.

    Paths in the file are relative to the file. --workers, --scheduler or --part replaces
    its cluster.
    """
    from crfdask.cli import terminal
    from crfdask.cli.report import check_report, write_report
    from crfdask.jobs.batch import plan_pipeline, run_pipeline, share_of
    from crfdask.jobs.spec.pipeline import load_pipeline
    from crfdask.jobs.summary import PART_DONE

    cluster = {name: given.pop(name) for name in ("workers", "memory", "scheduler")}
    pipeline = load_pipeline(file, **given).on(**cluster)
    check_report(report, pipeline.jobs)
    if share := options.share_of(part, cluster["scheduler"]):
        pipeline = share_of(pipeline, share)
    with terminal.Terminal() as news, terminal.json_even_if_failed(as_json):
        summary = (plan_pipeline if dry_run else run_pipeline)(pipeline, progress=news)
        for line in terminal.pipeline_lines(summary, dry_run):
            news.say(line)
    if report and not dry_run and summary["jobs"][0]["status"] != PART_DONE:
        write_report(report, summary["jobs"][0], pipeline.jobs[0])
    if as_json:
        terminal.print_json(summary)
