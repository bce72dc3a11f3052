"""``demo``."""

import click


@click.command("demo")
@click.argument("folder", default="crfdask-demo")
def command(folder: str) -> None:
    """Restore a sample picture on a local cluster.

    It spoils a photograph with stripes, noise, gaps and blur, restores each into a Zarr store in
    FOLDER (crfdask-demo by default), prints the PSNR, and writes a before/after picture.
    """
    from crfdask.cli import terminal
    from crfdask.demo import run_demo

    with terminal.Terminal() as news:
        result = run_demo(folder, progress=news)
    click.echo("\n".join(result.lines()))
