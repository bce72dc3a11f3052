"""``preview``."""

from typing import Any

import click

from crfdask.cli import options


@click.command("preview")
@click.argument("image", metavar="IN")
@click.argument("page", metavar="OUT.html")
@options.finding
@options.sigma
@options.along
@click.option("--noise", metavar="FILE", help="A noise model from inspect --save-noise.")
@options.image_choice
@click.option("--overwrite", is_flag=True, help="Replace OUT.html if it exists.")
def command(**given: Any) -> None:
    """Show what is wrong, and compare presets and strengths on a few crops.

    OUT.html is one page that needs no network. It marks what was found, and has a before/after
    slider, plots of stripes and noise, and the command for each choice. IN may have any size.
    """
    from crfdask.cli import terminal
    from crfdask.reports.preview import write_preview

    with terminal.Terminal() as news:
        news.say(f"Wrote {write_preview(**given, progress=news)}. Open it in a browser.")
