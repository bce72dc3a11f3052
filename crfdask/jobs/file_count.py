"""How many files a store takes, and the shards that keep Zarr 3 within a quota of them."""

from crfdask.formats import Source
from crfdask.formats.location import is_remote
from crfdask.formats.store.layout import StoreLayout
from crfdask.grid import TileGrid
from crfdask.jobs.cluster.spec import Capacity
from crfdask.jobs.output.destination import Output
from crfdask.jobs.sizing import tile_bytes
from crfdask.jobs.spec.job import Job
from crfdask.solver.recipe import Recipe

# Shared disks often allow a user about a million files. One output should be a small share of
# that, and a tenth is worth a warning.
_FEW_FILES, _MANY_FILES = 30_000, 100_000
# In px. One task writes a shard, so a larger one would lose too much work with its worker.
_LARGEST_SHARD = 10_240


def count_files(layout: StoreLayout, tiles: int) -> int:
    """Return the chunks or shards of a store, and its marks."""
    levels = range(layout.levels)
    objects = sum(layout.array("", layer, n).objects for layer in layout.layers for n in levels)
    return objects + tiles + sum(len(layout.pyramid_blocks(level)) for level in levels[1:])


def planned_files(job: Job, source: Source, recipe: Recipe, side: int, shard: int | None) -> int:
    """Return the files of a store that is yet to be made."""
    layout = StoreLayout.of(source, job.zarr_format, side, recipe.fills, shard=shard)
    grid = TileGrid(source.shape, shard or side, recipe.axis, recipe.box_depth(source.shape))
    return count_files(layout.at(Output(job.output).store_url), len(grid))


def choose_shard(
    job: Job, source: Source, recipe: Recipe, side: int, capacity: Capacity
) -> int | None:
    """Return the side of a shard that spans several tiles, if one for each makes too many files.

    It does not affect the pixels, because each tile is still restored alone.
    """
    best, fewest = None, planned_files(job, source, recipe, side, None)
    for shard in range(2 * side, _LARGEST_SHARD + 1, side) if job.zarr_format == 3 else ():
        needed = capacity.needed(tile_bytes(source, recipe, side, shard))
        if fewest < _FEW_FILES or needed > capacity.memory:
            break
        if (files := planned_files(job, source, recipe, side, shard)) < fewest:
            best, fewest = shard, files
    return best


def file_warnings(job: Job, files: int) -> list[str]:
    """Warn of a store that may break a quota of files."""
    if files < _MANY_FILES or is_remote(job.output):
        return []
    hint = " For a new output, --zarr-format 3 makes far fewer." * (job.zarr_format == 2)
    return [f"The run writes about {files:,} files, which may exceed a quota of files.{hint}"]
