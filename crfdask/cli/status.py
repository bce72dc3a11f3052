"""``status``."""

import itertools
from collections.abc import Iterator
from typing import Any

import click

from crfdask.cli import options

_MOST_LISTED = 20


@click.command("status")
@click.argument("output", metavar="OUT")
@click.option(
    "--verify",
    is_flag=True,
    help="Check every chunk's checksum. The next run of the job repairs what this finds.",
)
@options.as_json
def command(output: str, verify: bool, as_json: bool) -> None:
    """Show the progress of a running, stopped or finished job.

    The exit status is 1 if the output is damaged.
    """
    from crfdask.cli import terminal
    from crfdask.jobs.output.status import job_status

    with terminal.Terminal() as news:
        status = job_status(output, verify=verify, progress=news)
    if as_json:
        terminal.print_json(status)
    else:
        click.echo("\n".join(_lines(status)))
    if status["state"] == "damaged" or status.get("faults"):
        raise SystemExit(1)


def _ranges(numbers: list[int]) -> str:
    """Write numbers as ``sbatch --array`` takes them: 2,5-7."""
    pairs = itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    runs = [[number for _, number in run] for _, run in pairs]
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _lines(status: dict[str, Any]) -> Iterator[str]:
    from crfdask.cli.terminal import duration

    state, done, total = status["state"], status["tiles_done"], status["tiles_total"]
    tiles = f"{done:,} of {total:,} tiles ({done / total:.0%})" if total else "no tiles yet"
    yield f"{status['output']}: {state}, {tiles}"
    if "images_total" in status:
        yield f"Images: {status['images_done']:,} of {status['images_total']:,}"
    if "input" in status:
        yield f"Job: {', then '.join(status['steps'])} {status['input']}"
    if "parts_running" in status:
        yield f"Parts running: {_ranges(status['parts_running'])}"
    if due := status.get("parts_due"):
        yield f"Parts due, of {status['parts_total']}: {_ranges(due)}"
    if "pid" in status:
        left = status.get("seconds_left")
        stage = f", at {status['stage']}" if "stage" in status else ""
        stage += "" if left is None else f", about {duration(left)} left"
        yield f"Process {status['pid']} on {status['host']}{stage}"
    for failure in status.get("failures", [])[:_MOST_LISTED]:
        yield f"Failed: {failure['region']}: {failure['error']}"
    for kind in ("damaged", "missing"):
        yield from (f"Chunk {key} is {kind}." for key in status.get(kind, [])[:_MOST_LISTED])
    if status.get("verified"):
        faults = status["faults"]
        yield f"Found {faults:,} fault(s)." if faults else "Every chunk matches its checksum."
    if state == "stopped" and due is not None:
        yield f"Run {'those parts' if due else 'any part'}, or the command without --part."
    elif state in ("stopped", "damaged"):
        verb = "continue" if state == "stopped" else "repair it"
        yield f"Run the same command again to {verb}."
