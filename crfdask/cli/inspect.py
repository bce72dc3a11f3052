"""``inspect``."""

import shutil
from typing import Any

import click

from crfdask.cli import options


@click.command("inspect")
@click.argument("image", metavar="IN")
@options.finding
@options.image_choice
@click.option("--save-noise", metavar="FILE", help="Save the noise model, for --noise.")
@options.save_psf
@click.option("--overwrite", is_flag=True, help="Replace a file to be saved if it exists.")
@options.as_json
def command(as_json: bool, **given: Any) -> None:
    """Describe a file, its damage and a run's cost.

    It reads the headers and a bounded sample of IN, and times each preset on this machine. A file
    that cannot be restored is described too, with the reason.
    """
    from crfdask.cli import terminal
    from crfdask.reports.inspection import inspect_image, inspection_text

    found = inspect_image(**given)
    if as_json:
        terminal.print_json(found)
    else:
        click.echo(inspection_text(found, shutil.get_terminal_size((100, 24)).columns))
    if given["save_noise"] is not None:
        click.echo(f"Saved the noise model to {given['save_noise']}.", err=True)
    if given["save_psf"] is not None:
        click.echo(found["blur"]["saved"], err=True)
