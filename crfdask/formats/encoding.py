"""How a result is written, as opposed to what its pixels are."""

from dataclasses import dataclass

from crfdask.errors import InputError
from crfdask.options import check_choice, whole_number
from crfdask.stored import Json

COMPRESSIONS = ("deflate", "zstd", "jpeg")


@dataclass(frozen=True)
class Encoding:
    """The choices that leave the restoration itself as it is.

    Attributes
    ----------
    compression
        One of `COMPRESSIONS`, or None for the output's usual one, which is lossless.
    quality
        JPEG's, from 1 to 100. By default it follows from the size of the source.
    keep_label
        Whether a slide's label and macro pictures go along.
    """

    compression: str | None = None
    quality: int | None = None
    keep_label: bool = False

    def __post_init__(self) -> None:
        if self.compression is not None:
            choice = check_choice("compression", self.compression, COMPRESSIONS)
            object.__setattr__(self, "compression", choice)
        if self.quality is None:
            return
        object.__setattr__(self, "quality", whole_number("quality", self.quality, 1))
        if self.quality > 100:
            raise InputError(f"quality must be from 1 to 100, not {self.quality}.")
        if not self.is_lossy:
            raise InputError(
                "quality has no meaning for lossless output. Leave it out, or set compression "
                "to jpeg."
            )

    @property
    def is_lossy(self) -> bool:
        """Whether pixels change in being written."""
        return self.compression == "jpeg"

    def to_json(self, usual: str = "deflate") -> Json:
        """Return the choices that differ from the defaults, given the `usual` compression."""
        return {name: value for name, value in vars(self).items() if value and value != usual}
