"""Job scripts for each queue, and a run on a stand-in for `sbatch`."""

import itertools
import os
import re
import shutil
import signal
import sys

import dask
import psutil
import pytest
from distributed.security import Security

from crfdask.errors import InputError
from crfdask.jobs.cluster.queue_jobs import why_ended
from crfdask.jobs.cluster.queues import cluster_class, job_options, tls_options
from crfdask.jobs.cluster.spec import ClusterSpec
from tests.jobs.support import files_of, invoke, is_gone, marks, wait_until

DIRECTIVES = {
    "slurm": ["-t 26:00:00", "-p big", "-A p1", "per-task=4"],
    "pbs": ["walltime=26:00:00", "-q big", "-A p1", "ncpus=4"],
    "sge": ["h_rt=26:00:00", "-q big", "-P p1"],
    "lsf": ["-W 26:00\n", "-q big", '-P "p1"', "-n 4"],
}
SBATCH = """#!{python}
import subprocess, sys
with open("{folder}/jobs.log", "a") as log:
    script = open(sys.argv[-1]).read().replace("{python} -m", "exec {python} -m")
    job = subprocess.Popen(["bash", "-c", script], stdout=log, stderr=log, start_new_session=True)
print(job.pid, file=open("{folder}/submitted", "a"))
print("Submitted batch job", job.pid)
"""
PIPELINE = """
input = '{source}'
output = '{out}'
tile = 64
steps = [{{operation = "denoise", sigma = 10, preset = "fast", halo = 8}}]
[cluster]
type = "slurm"
host = "127.0.0.1"
options = {{nanny = false, worker_extra_args = ["--host", "127.0.0.1"]}}
"""


@pytest.mark.parametrize("queue", DIRECTIVES)
def test_job_scripts(queue):
    spec = ClusterSpec(
        type=queue,
        cores=4,
        memory="1GiB",
        walltime="1-02:00:00",
        queue="big",
        account="p1",
        prologue=("module load x",),
        options={"use_stdin": True, "lsf_units": "mb"} if queue == "lsf" else {},
    )
    make, directives = cluster_class(spec).job_cls, DIRECTIVES[queue]
    script = make(scheduler="tcp://127.0.0.1:1", name="w", **job_options(spec)).job_script()
    for expected in (*directives, "module load x", "--nthreads 1", "--nworkers 4", "1.00GiB"):
        assert expected in script
    lifetime, stagger = map(int, re.findall(r"--lifetime\S* (\d+)s", script))
    assert 25 * 3600 < lifetime + stagger < 26 * 3600 - 60


@pytest.mark.parametrize(
    "options",
    [
        {"queue": "a\necho hello"},
        {"account": "$(id)"},
        {"interface": "eth0;id"},
        {"directives": ("--a\necho hello",)},
        {"walltime": "30:00"},
        {"queue": "a b"},
        {"log_directory": '/my logs" --uid "0'},
        {"log_directory": "/my logs\necho hello"},
        {"log_directory": "/my $(id)"},
    ],
)
def test_text_cannot_become_a_command(options):
    with pytest.raises(InputError, match=next(iter(options))):
        job_options(ClusterSpec(type="slurm", **options))


def install(folder, **scripts):
    scripts.setdefault("squeue", "#!/bin/sh\necho PENDING\n")  # Never ask a real Slurm.
    for name, text in scripts.items():
        (folder / name).write_text(text)
        (folder / name).chmod(0o755)
    return f"{folder}{os.pathsep}{os.environ['PATH']}"


def test_a_job_that_ends_is_replaced(source, out, processes, undisturbed):
    folder = processes.folder
    sbatch = SBATCH.format(python=sys.executable, folder=folder)
    # The first job is gone by the time it is cancelled, and its id may be someone else's.
    scancel = f'#!/bin/sh\n[ "$1" = "$(head -n 1 {folder}/submitted)" ] || kill -9 "$1"\n'
    path = install(folder, sbatch=sbatch, scancel=scancel)
    (folder / "p.toml").write_text(PIPELINE.format(source=source, out=out))
    processes.let_through(8)
    # Dask gives the first job up while the second is starting.
    settings = {"PATH": path, "DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "11500ms"}
    run = processes.crfdask("run", "p.toml", "--json", environment=settings)
    wait_until(lambda: marks(out) == 8, run)
    psutil.Process(int((folder / "submitted").read_text())).kill()
    processes.let_through()
    assert run.finish().summary()["tiles_computed"] == 20
    assert files_of(out) == undisturbed
    assert len(set(re.findall(r"Worker name: +(\S+)", (folder / "jobs.log").read_text()))) == 2
    _, second = map(int, (folder / "submitted").read_text().split())
    wait_until(lambda: not psutil.pid_exists(second) or is_gone(psutil.Process(second)))


def test_a_refused_job_is_reported(source, out, tmp_path, monkeypatch):
    refusal = "#!/bin/sh\necho 'sbatch: error: invalid partition' >&2\nexit 1\n"
    monkeypatch.setenv("PATH", install(tmp_path, sbatch=refusal))
    (tmp_path / "p.toml").write_text(PIPELINE.format(source=source, out=out))
    result = invoke("run", tmp_path / "p.toml")
    assert result.exit_code == 2 and "invalid partition" in result.stderr
    assert not out.exists()


def test_ctrl_c_cancels_the_waiting_jobs_of_a_batch(source, processes):
    folder = processes.folder
    scancel = f'#!/bin/sh\necho "$1" >> {folder}/cancelled\n'
    path = install(folder, sbatch="#!/bin/sh\necho Submitted batch job 7\n", scancel=scancel)
    shutil.copy(source, source.with_stem("other"))
    (folder / "p.toml").write_text(PIPELINE.format(source=source.with_stem("*"), out="{stem}.zarr"))
    run = processes.crfdask("run", "p.toml", environment={"PATH": path})
    wait_until(lambda: "Submitted 1 slurm job" in run.log(), run)
    # Any thread may get a signal. On Linux, naming one chooses it.
    target = psutil.Process(run.pid).threads()[1].id if sys.platform == "linux" else run.pid
    os.kill(target, signal.SIGINT)
    run.finish(130)
    assert set((folder / "cancelled").read_text().split()) == {"7"}
    assert not list(folder.glob("*.zarr"))


def test_jobs_that_die_before_they_connect_end_the_run(source, out, tmp_path, monkeypatch):
    sbatch = (
        "#!/bin/sh\necho 'module: command not found' > slurm-7.out\necho Submitted batch job 7\n"
    )
    squeue = "#!/bin/sh\necho 'slurm_load_jobs error: Invalid job id specified' >&2\nexit 1\n"
    monkeypatch.setenv(
        "PATH", install(tmp_path, sbatch=sbatch, squeue=squeue, scancel="#!/bin/sh\n")
    )
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.toml").write_text(PIPELINE.format(source=source, out=out))
    result = invoke("run", "p.toml")
    assert result.exit_code == 1
    assert "before its worker connected" in result.stderr
    assert "module: command not found" in result.stderr


@pytest.mark.parametrize(
    ("answer", "ended"),
    [
        ("echo PENDING", False),
        ("echo 'Unable to contact' >&2; exit 1", False),
        ("exit 1", False),
        ("", True),
    ],
)
def test_a_waiting_job_or_a_silent_queue_is_no_ending(tmp_path, monkeypatch, answer, ended):
    monkeypatch.setenv("PATH", install(tmp_path, squeue=f"#!/bin/sh\n{answer}\n"))
    assert bool(why_ended("slurm", "7")) == ended


def test_tls_in_dasks_configuration_is_used(source, out, processes, undisturbed):
    folder, security = processes.folder, Security.temporary()
    (folder / "cert.pem").write_text(security.tls_ca_file)
    (folder / "key.pem").write_text(security.tls_worker_key)
    settings = {"DASK_DISTRIBUTED__COMM__TLS__CA_FILE": f"{folder}/cert.pem"}
    for role, kind in itertools.product(("SCHEDULER", "WORKER", "CLIENT"), ("cert", "key")):
        settings[f"DASK_DISTRIBUTED__COMM__TLS__{role}__{kind.upper()}"] = f"{folder}/{kind}.pem"
    sbatch = SBATCH.format(python=sys.executable, folder=folder)
    settings["PATH"] = install(folder, sbatch=sbatch, scancel='#!/bin/sh\nkill -9 "$1"\n')
    (folder / "p.toml").write_text(PIPELINE.format(source=source, out=out))
    processes.let_through()
    processes.crfdask("run", "p.toml", environment=settings).finish()
    assert files_of(out) == undisturbed
    assert re.search(r"Registered to: +tls://127", (folder / "jobs.log").read_text())


def test_tls_that_is_half_set_is_refused():
    with (
        dask.config.set({"distributed.comm.require-encryption": True}),
        pytest.raises(InputError, match="no certificate for the scheduler"),
    ):
        tls_options()
