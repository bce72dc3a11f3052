"""Options that several commands share."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import click

from crfdask.errors import InputError

if TYPE_CHECKING:
    from crfdask.jobs.spec.share import Share

_Command = TypeVar("_Command", bound=Callable[..., Any])
Decorator = Callable[[_Command], _Command]


def together(*decorators: Decorator[Any]) -> Decorator[Any]:
    """Return one decorator that adds these options, in this order."""

    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _sigma(
    ctx: click.Context, parameter: click.Parameter, text: str | None
) -> str | list[float] | None:
    if text is None or text.lower() == "auto":
        return text and "auto"
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise click.BadParameter(
            f"{text!r} is not a number, or one for each band: 5,4,6."
        ) from None


def _number_or_word(
    ctx: click.Context, parameter: click.Parameter, text: str | None
) -> int | str | None:
    return int(text) if text is not None and text.isdecimal() else text


as_json = click.option(
    "--json", "as_json", is_flag=True, help="Print a summary as one object on standard output."
)
overwrite = click.option(
    "--overwrite", is_flag=True, default=None, help="Replace an output that exists."
)
encoding = together(
    click.option(
        "--compression",
        type=click.Choice(["deflate", "zstd", "jpeg"], case_sensitive=False),
        help="The default is lossless. jpeg is for 8-bit pictures in a .tif or .ome.tif.",
    ),
    click.option(
        "--quality",
        type=int,
        metavar="1-100",
        help="For jpeg. The default is 90, or less to keep a slide within 1.5 times its source.",
    ),
    click.option(
        "--keep-label",
        is_flag=True,
        default=None,
        help="Keep a slide's label and macro pictures, which may name the patient.",
    ),
)
save_psf = click.option(
    "--save-psf", metavar="FILE.npy", help="Save the blur, for --psf on other images."
)
dry_run = click.option(
    "--dry-run", is_flag=True, help="Print tiles, memory, size and time, and write nothing."
)
tile = click.option(
    "--tile", type=int, metavar="N", help="The side of a tile. By default it follows from memory."
)
sigma = click.option(
    "--sigma",
    metavar="S[,S...]|auto",
    callback=_sigma,
    help="The noise's standard deviation in the image's units: one value, or one for each band. "
    "By default denoise and deblur estimate it, and inpaint takes 0.",
)
image_choice = together(
    click.option(
        "--series",
        metavar="N|NAME|all",
        callback=_number_or_word,
        help="Which image to take from a file that holds several.",
    ),
    click.option("--axes", metavar="LETTERS", help="The file's axes, such as ZYX or YXC."),
    click.option(
        "--alpha",
        type=click.Choice(["auto", "transparency", "data", "infrared"], case_sensitive=False),
        help="What a band beyond the colours is. By default its tag and its content decide.",
    ),
)
along = click.option(
    "--along",
    type=click.Choice(["Z", "T", "auto", "none"], case_sensitive=False),
    help="Use the neighbouring planes of a stack or a series. auto takes Z if its planes are "
    "alike, and is the default of restore.",
)
solver = together(
    sigma,
    along,
    click.option("--noise", metavar="FILE", help="A noise model from inspect --save-noise."),
    click.option(
        "--strength",
        type=float,
        metavar="X",
        help="Multiplies the noise level: below 1 keeps more grain, above 1 smooths more.",
    ),
    click.option(
        "--preset",
        type=click.Choice(["fast", "balanced", "best", "paper"], case_sensitive=False),
        help="Time against quality. The default is balanced.",
    ),
    click.option(
        "--prior",
        type=click.Choice(["gaussian", "gsm"], case_sensitive=False),
        help="The patch prior. The default is the preset's own.",
    ),
    click.option(
        "--independent-channels",
        is_flag=True,
        help="Restore each band alone, so that none borrows structure from another.",
    ),
    click.option(
        "--joint-channels",
        is_flag=True,
        help="Restore the bands together, even if they are separate stains.",
    ),
    click.option(
        "--halo",
        metavar="N|exact",
        callback=_number_or_word,
        help="The overlap between tiles. By default it follows from the preset.",
    ),
)
blanks = click.option(
    "--smooth-blanks",
    type=click.Choice(["glass", "all", "none"], case_sensitive=False),
    help="Which areas of nothing but noise are only smoothed, to save time. The default is glass: "
    "the bright or flat ones of an 8-bit picture.",
)
finding = together(
    click.option(
        "--fix",
        metavar="KIND[,KIND...]",
        help="Any of screen, stripes, spots, dust, blur and noise. The default is stripes, spots "
        "and noise, and dust too if the file has an infrared channel.",
    ),
    click.option(
        "--insist",
        metavar="KIND[,KIND...]",
        help="Mend these kinds as they were measured, though some of it may be the picture.",
    ),
    click.option(
        "--stripes",
        metavar="vertical|horizontal|DEGREES",
        help="Remove stripes and streaks of this direction, even if none are found. Degrees run "
        "clockwise from the columns.",
    ),
    click.option(
        "--dust",
        type=click.Choice(["auto", "bright", "dark", "both"], case_sensitive=False),
        help="How dust shows: bright from negatives, dark on slides and prints. By default the "
        "infrared or the picture decides.",
    ),
    click.option(
        "--sensitivity",
        type=float,
        metavar="X",
        help="Above 1 finds fainter dust, and below 1 spares more highlights.",
    ),
)
speckle = together(
    click.option(
        "--looks", type=float, metavar="N", help="The noise is radar speckle of this many looks."
    ),
    click.option(
        "--speckle",
        type=click.Choice(["intensity", "amplitude", "decibels"], case_sensitive=False),
        help="The noise is radar speckle, and the image has this form.",
    ),
)
cluster = together(
    click.option(
        "--workers",
        type=int,
        metavar="N",
        help="Workers on this machine. The default is one for each core.",
    ),
    click.option(
        "--memory",
        metavar="SIZE",
        help="Memory for each worker, such as 2GB. The default is an equal share.",
    ),
    click.option(
        "--scheduler", metavar="ADDRESS|FILE", help="Use an existing Dask cluster instead."
    ),
)
part = click.option(
    "--part",
    metavar="K/N",
    help="Do one of N shares, as a job of a job array. K runs from 1, and 0 means N.",
)


def share_of(part: str | None, scheduler: str | None) -> "Share | None":
    """Read ``--part``."""
    from crfdask.jobs.spec.share import Share

    if part is not None and scheduler is not None:
        raise InputError("A part runs on its own workers. Give --part or --scheduler, not both.")
    return None if part is None else Share.parse(part)
