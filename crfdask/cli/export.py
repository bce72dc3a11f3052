"""``export``."""

from typing import Any

import click

from crfdask.cli import options


@click.command("export")
@click.argument("store", metavar="STORE")
@click.argument("output", metavar="OUT")
@options.encoding
@options.overwrite
@options.as_json
def command(store: str, output: str, overwrite: bool | None, as_json: bool, **given: Any) -> None:
    """Convert a finished Zarr store to .tif, .ome.tif, .png or .fits.

    A georeferenced .tif is a Cloud Optimized GeoTIFF.
    """
    from crfdask.cli import terminal
    from crfdask.formats.encoding import Encoding
    from crfdask.jobs.convert import export_store

    encoding = Encoding(given["compression"], given["quality"], bool(given["keep_label"]))
    summary = export_store(store, output, overwrite=bool(overwrite), encoding=encoding)
    with terminal.Terminal() as news:
        for warning in summary["warnings"]:
            news.warn(warning)
        news.say(f"Wrote {summary['output']} in {terminal.duration(summary['seconds'])}.")
    if as_json:
        terminal.print_json(summary)
