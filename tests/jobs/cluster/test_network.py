"""Runs that cross a network, with delay, cuts, and hosts that see other files."""

import re

import pytest

from crfdask.jobs.parts import restore_file
from tests.jobs.cluster.network import why_no_network
from tests.jobs.cluster.site import DELAY_MS, Site
from tests.jobs.support import files_of, noisy_picture, quick_job, wait_until, write_tiff


@pytest.fixture
def site(processes, undisturbed):
    """It starts after the local run, which has compiled the kernels for its hosts to copy."""
    if reason := why_no_network():
        pytest.skip(reason)
    with Site(processes) as started:
        started.start(DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT="8s")
        yield started


def pixels_in(files):
    return {name: content for name, content in files.items() if re.fullmatch(r"[\d/]+", name)}


def holding_tiles(site, nodes, *arguments):
    """Start a run, and return it when each worker is about to write a tile."""
    before = [node.count("writing") for node in nodes]
    for node in nodes:
        node.hold("writing")
    run = site.denoise(*arguments)
    wait_until(lambda: all(n.count("writing") > c for n, c in zip(nodes, before, strict=True)), run)
    return run


def run_through_a_short_cut(site, a, b, *arguments):
    network = site.network
    assert network.round_trip("b", "scheduler") > 1.8 * DELAY_MS / 1000
    run = holding_tiles(site, [a, b], *arguments)
    network.cut("b")
    b.release("writing")
    with pytest.raises(TimeoutError):
        network.round_trip("b", "scheduler", seconds=1)
    assert network.dropped()
    network.restore()
    # It can have a fourth tile only from a scheduler that has heard from it again.
    wait_until(lambda: b.count("written") > 3, run)
    a.release("writing")
    summary = run.finish().summary()
    assert (summary["tiles_computed"], summary["workers"]) == (20, 2)
    assert a.count("written")


def test_cuts_on_a_shared_folder(site, source, out, client, undisturbed):
    a, b = site.workers("a", "b")
    run_through_a_short_cut(site, a, b, source, out)
    assert files_of(out) == undisturbed

    # This cut outlasts Dask's time-out, and the run.
    run = holding_tiles(site, [a, b], source, out, "--overwrite")
    site.network.cut("b")
    run.wait_for(f"Worker {b.address} has left")
    a.release("writing")
    assert run.finish().summary()["workers"] == 1
    assert files_of(out) == undisturbed

    # When the worker gets to write its tile, the store is another job's.
    restore_file(quick_job(source, out, overwrite=True, step={"sigma": 30}), client=client)
    replaced = files_of(out)
    site.network.restore()
    b.release("writing")
    wait_until(lambda: b.count("over") == b.count("reading"), b.process)
    assert files_of(out) == replaced != undisturbed


def test_cuts_on_s3(site, source, undisturbed):
    ask = site.serve_s3()
    ask(lambda s3: s3.create_bucket(Bucket="jobs"))
    ask(lambda s3: s3.put_object(Bucket="jobs", Key="in.tif", Body=source.read_bytes()))

    def download(s3, name):
        listing = s3.list_objects_v2(Bucket="jobs", Prefix=f"{name}/")["Contents"]
        objects = {o["Key"]: s3.get_object(Bucket="jobs", Key=o["Key"]) for o in listing}
        return pixels_in({k.partition("/")[2]: o["Body"].read() for k, o in objects.items()})

    a, b = site.workers("a", "b")
    run_through_a_short_cut(site, a, b, "s3://jobs/in.tif", "s3://jobs/short.zarr")
    assert ask(lambda s3: download(s3, "short.zarr")) == pixels_in(undisturbed)

    # Dask sees nothing of this cut: the worker has lost only the store.
    run = holding_tiles(site, [a, b], "s3://jobs/in.tif", "s3://jobs/long.zarr")
    site.network.cut("b", "store")
    a.release("writing")
    b.release("writing")
    assert f"Worker {b.address} failed to read or write" in run.finish().log()
    assert ask(lambda s3: download(s3, "long.zarr")) == pixels_in(undisturbed)


def test_workers_that_join_late_and_are_unfit(site, source, tmp_path_factory, undisturbed):
    out = tmp_path_factory.mktemp("shared") / "out.zarr"
    inputs, outputs = tmp_path_factory.mktemp("own"), tmp_path_factory.mktemp("own")
    write_tiff(inputs / source.name, noisy_picture(seed=1))
    (a,) = site.workers("a")
    run = holding_tiles(site, [a], source, out)

    site.network.drop("tcp dport 7000")
    late = {
        "sees another file at": site.worker("b", instead={source.parent: inputs}),
        "cannot see the output": site.worker("b", instead={out.parent: outputs}),
        "cannot be reached by the scheduler": site.worker("b", "--worker-port", 7000),
    }
    for node in late.values():
        node.registered()
    # For this run they are there from the start.
    refused = site.denoise(source, out.with_stem("next"))
    for problem, node in late.items():
        run.wait_for(f"Worker {node.address} {problem}")
    a.release("writing")
    assert run.finish().summary()["tiles_computed"] == 20
    assert files_of(out) == undisturbed
    assert not list(outputs.iterdir())
    assert f"Worker {node.address} cannot be reached" in refused.finish(2).log()
    assert not out.with_stem("next").exists()
