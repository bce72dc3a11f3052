"""End the S3 connections of a test, whose server is about to go."""

import s3fs
from zarr.core.sync import sync


def forget_s3_connections():
    # Zarr's file systems are asynchronous, and those do not close themselves.
    for system in list(s3fs.S3FileSystem._cache.values()):
        if system.asynchronous and system._s3 is not None:
            sync(system._s3.close())
    s3fs.S3FileSystem.clear_instance_cache()
