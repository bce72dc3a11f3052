"""How the archive of a format was made. This runs under old commits, so it uses little of them."""

import contextlib
import errno
import shutil
import time
from pathlib import Path

import numpy as np
from distributed import Client
from scipy import ndimage

import crfdask

MODIFIED_NS = 1_700_000_000 * 10**9  # A run knows its input by this too.


def picture(shape, seed):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 7)
    return 110 + 50 * np.sign(field) + 12 * field / field.std()


def freeze(jobs, script, store_class, cluster_class, check=lambda name, summary: None):
    """Run each job to its end and halfway, and pack the working folder beside `script`.

    A job is its input, its output's suffix, and the rest of its pipeline file. The two classes are
    the old commit's ``Store`` and ``LocalCluster``. `check` sees each finished job's summary.
    """
    write = store_class.write_tile

    def fill_up(store, plane, rows, *arguments):
        if rows.start:
            time.sleep(1)  # The first row of tiles is marked meanwhile.
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(store, plane, rows, *arguments)

    with contextlib.ExitStack() as stack:
        local = cluster_class(stack, workers=1, memory=0, in_process=True)
        client = stack.enter_context(Client(local.cluster))
        for state, writer in (("finished", write), ("half", fill_up)):
            store_class.write_tile = writer
            for name, (source, suffix, rest) in jobs.items():
                path = Path(f"{name}-{state}.toml")
                output = f"{name}-{state}.{suffix}"
                path.write_text(f'input = "{source}"\noutput = "{output}"\ntile = 64\n{rest}')
                try:
                    (summary,) = crfdask.run(path, client=client)["jobs"]
                except crfdask.RunError:
                    assert state == "half"
                    time.sleep(2.5)
                    continue
                assert state == "finished"
                check(name, summary)
    shutil.make_archive(str(Path(script).with_name("frozen")), "zip")
