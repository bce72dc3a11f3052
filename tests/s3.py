"""Settings for a local S3 server, and an end to a test's connections to it."""

import os

import s3fs
from zarr.core.sync import sync


def s3_settings(endpoint):
    """Return the variables that keep a client to one server, with made-up credentials."""
    return {
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        **{name: "" for name in os.environ if name.lower().endswith("_proxy")},
    }


def forget_s3_connections():
    # Zarr's file systems are asynchronous, and those do not close themselves.
    for system in list(s3fs.S3FileSystem._cache.values()):
        if system.asynchronous and system._s3 is not None:
            sync(system._s3.close())
    s3fs.S3FileSystem.clear_instance_cache()
