"""S3, as a local moto server plays it."""

import json
import re

import boto3
import numpy as np
import pytest
import zarr
from moto.server import ThreadedMotoServer

import crfdask
from crfdask.errors import InputError
from crfdask.formats import location
from crfdask.jobs.output.status import job_status
from crfdask.jobs.parts import restore_file
from tests.jobs.support import QUICK, QUICK_FLAGS, files_of, pixels_of, quick_job, wait_until
from tests.s3 import forget_s3_connections


@pytest.fixture(scope="module")
def server():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield "http://{}:{}".format(*server.get_host_and_port())
    server.stop()


@pytest.fixture
def s3(server, monkeypatch):
    settings = {
        "AWS_ENDPOINT_URL": server,
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    forget_s3_connections()
    client = boto3.client("s3")
    client.create_bucket(Bucket="jobs")
    yield client
    forget_s3_connections()


def keys(s3, prefix):
    found = s3.list_objects_v2(Bucket="jobs", Prefix=prefix).get("Contents", [])
    return [item["Key"].removeprefix(prefix) for item in found]


def chunks(s3, prefix):
    names = (key for key in keys(s3, prefix) if re.fullmatch(r"[\d/]+", key))
    return {key: s3.get_object(Bucket="jobs", Key=prefix + key)["Body"].read() for key in names}


def test_a_killed_run_resumes_and_is_repaired(s3, source, out, processes, client):
    restore_file(quick_job(source, out, tile=128), client=client)
    expected = {k: v for k, v in files_of(out).items() if re.fullmatch(r"[\d/]+", k)}
    s3.upload_file(str(source), "jobs", "in.tif")
    job = quick_job("s3://jobs/in.tif", "s3://jobs/out.zarr", tile=128)

    processes.let_through(3)
    flags = [*QUICK_FLAGS, "--tile", 128, "--workers", 1]
    run = processes.crfdask("denoise", job.input, job.output, *flags)
    wait_until(lambda: len(keys(s3, "out.zarr/.crfdask/marks/")) == 3, run)
    with pytest.raises(InputError, match="Another run"):
        restore_file(job, client=client)
    run.kill()
    run.wait()
    assert job_status(job.output)["state"] == "stopped"
    assert restore_file(job, client=client)["tiles_computed"] == 3
    assert chunks(s3, "out.zarr/") == expected

    s3.put_object(Bucket="jobs", Key="out.zarr/0/1/1", Body=b"junk")
    assert job_status(job.output, verify=True)["damaged"] == ["0/1/1"]
    assert restore_file(job, client=client)["tiles_computed"] == 1
    np.testing.assert_array_equal(pixels_of(job.output), pixels_of(out))


def test_a_glob_of_stores_becomes_tiffs(s3, source, client):
    pixels = np.asarray(crfdask.open_image(source).data)
    for name in "ab":
        zarr.create_array(f"s3://jobs/raw/{name}.zarr", data=pixels, chunks=(128, 128))
    steps = [{"operation": "denoise", **QUICK}]
    pipeline = {"input": "s3://jobs/raw/*.zarr", "output": "s3://jobs/clean/{stem}.tif"}
    crfdask.run({**pipeline, "steps": steps}, client=client)
    assert keys(s3, "clean/") == ["a.tif", "b.tif"]
    result = crfdask.open_image("s3://jobs/clean/b.tif").data
    np.testing.assert_array_equal(result, crfdask.denoise(pixels, 10, preset="fast"))


def test_a_signed_url_leaves_no_trace(s3, source, out, client):
    s3.upload_file(str(source), "jobs", "signed.tif")
    url = s3.generate_presigned_url("get_object", {"Bucket": "jobs", "Key": "signed.tif"})
    assert "Signature" in url and location.is_remote(url)
    summary = restore_file(quick_job(url, out, tile=None), client=client)
    assert summary["tiles_computed"] == 1
    assert b"Signature" not in b"".join([json.dumps(summary).encode(), *files_of(out).values()])


@pytest.mark.usefixtures("short_pauses")
def test_a_missing_bucket_is_bad_input(s3, source, client):
    with pytest.raises(InputError, match="absent"):
        restore_file(quick_job(source, "s3://absent/out.zarr"), client=client)
