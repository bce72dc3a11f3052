"""Holds back the tiles from a number on, in every process that has this folder on its path.

The number stands in the file that TILE_GATE names. With it, a test can stop a real run at a known
point however busy the machine is.
"""

import os
import sys
import time
from pathlib import Path

if {"crfdask.jobs.cluster.worker", "worker", "distributed.cli.dask_worker"} & set(sys.orig_argv):
    from crfdask.jobs.tasks import Writer

    _attempt = Writer._attempt

    def _gated(self, index):
        gate = Path(os.environ["TILE_GATE"])
        while not self.level and gate.exists() and index >= int(gate.read_text()):
            time.sleep(0.02)
        return _attempt(self, index)

    Writer._attempt = _gated
