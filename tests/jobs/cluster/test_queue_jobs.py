"""Jobs that wait, die or are refused, on stand-ins for the commands of each queue."""

import contextlib
import re
import shlex
import time

import pytest
from distributed import Worker

from crfdask.errors import InputError, RunError
from crfdask.jobs.cluster import queues
from crfdask.jobs.cluster.queue_jobs import why_ended
from crfdask.jobs.cluster.spec import QUEUES, ClusterSpec
from crfdask.jobs.progress import Progress
from tests.jobs.cluster.test_queues import PIPELINE, install
from tests.jobs.support import invoke, wait_until

# Jobs are numbered from 1. One is in the state that the file of its number gives, or else waits.
SUBMIT = """#!/bin/sh
[ -e refusal ] && { cat refusal >&2; exit 255; }
n=1; until mkdir job-$n 2> /dev/null; do n=$((n + 1)); done
cat "$@" > job-$n/script
echo "Job <$n> is submitted."
"""
ASK = """#!/bin/sh
for n; do :; done
echo $n >> asked
while [ -e busy ]; do sleep 0.02; done
[ -n "$SQUEUE_PARTITION$SQUEUE_STATES$SQUEUE_USERS" ] || cat state-$n 2> /dev/null || echo PENDING
"""
CANCEL = '#!/bin/sh\n[ -n "$SCANCEL_PARTITION" ] || echo $1 >> cancelled\n'
EQW = """job_number:                 1
error reason    1:          07/05/2019 14:30:48 [501:30986]: error: can't chdir to /gone
scheduling info:            (Collecting of scheduler job information is turned off)
"""
DEAD = {"slurm": "FAILED", "pbs": "    job_state = F", "sge": EQW, "lsf": "EXIT"}


class Site(Progress):
    """A queue in a folder, our cluster on it, and what the user was told."""

    def __init__(self, folder, stack):
        self.folder, self.stack, self.news, self.warnings = folder, stack, [], []
        self.say, self.warn = self.news.append, self.warnings.append

    def start(self, queue="slurm", **settings):
        spec = ClusterSpec(type=queue, host="127.0.0.1", **settings)
        self.queue = queues.QueueCluster(self.stack, spec, self)

    def tend_until(self, condition):
        wait_until(lambda: self.queue.tend() or condition())

    def end(self, *jobs, state="FAILED"):
        for job in jobs:
            (self.folder / f"state-{job}").write_text(state)

    def numbers(self, name):
        path = self.folder / name
        return sorted(map(int, path.read_text().split())) if path.exists() else []

    def submitted(self):
        return len(list(self.folder.glob("job-*")))

    def script(self, job):
        return (self.folder / f"job-{job}/script").read_text()

    def name(self, job):
        return re.search(r"--name (\S+)", self.script(job))[1]

    @contextlib.contextmanager
    def worker_of(self, job):
        cluster, local = self.queue.cluster, {"host": "127.0.0.1", "local_directory": self.folder}

        async def start():
            local["dashboard_address"] = "127.0.0.1:0"
            return await Worker(cluster.scheduler_address, name=self.name(job), **local)

        worker = cluster.sync(start)
        try:
            self.queue.tend()
            yield
        finally:
            cluster.sync(worker.close)


@pytest.fixture
def site(tmp_path, monkeypatch):
    commands = dict.fromkeys(("sbatch", "qsub", "bsub"), SUBMIT)
    commands |= dict.fromkeys(("squeue", "qstat", "bjobs"), ASK)
    commands |= dict.fromkeys(("scancel", "qdel", "bkill"), CANCEL)
    monkeypatch.setenv("PATH", install(tmp_path, **commands))
    monkeypatch.chdir(tmp_path)
    for name in ("FIRST_QUESTION", "MOST_QUESTION", "GRACE", "PAUSE"):
        monkeypatch.setattr(queues, f"_{name}_SECONDS", 0.01)
    with contextlib.ExitStack() as stack:
        yield Site(tmp_path, stack)


@pytest.mark.parametrize("queue", QUEUES)
def test_a_job_that_dies_while_another_waits_is_replaced_and_reported(site, queue):
    site.start(queue, jobs=2)
    (site.folder / "crfdask.o2").write_text("no python at https://me:secret@host/x\n")
    site.end(2, state=DEAD[queue])
    site.tend_until(lambda: site.submitted() == 3)
    (warning,) = site.warnings
    assert "Replacing 1. Job 2" in warning and "no python at https://host/x" in warning
    assert site.numbers("cancelled") == [2]
    assert len({site.name(job) for job in (1, 2, 3)}) == 3


def test_jobs_that_keep_dying_do_not_flood_the_queue(site):
    site.start(jobs=2)
    site.end(*range(2, 20))
    site.tend_until(lambda: "no more until one connects" in str(site.warnings))
    assert site.submitted() == 6
    site.end(1)
    with pytest.raises(RunError, match="Every slurm job ended"):
        site.tend_until(lambda: site.submitted() > 6)


def test_a_worker_that_connects_earns_new_tries(site):
    site.start(jobs=2)
    site.end(*range(2, 8))
    site.tend_until(lambda: "no more until one connects" in str(site.warnings))
    with site.worker_of(1):
        site.tend_until(lambda: site.submitted() == 8)
    assert site.numbers("cancelled") == [2, 3, 4, 5, 6, 7]


def test_successors_that_all_die_end_the_run(site):
    site.start()
    with site.worker_of(1):
        site.end(*range(1, 20))
    with pytest.raises(RunError, match="Every new slurm job ended"):
        site.tend_until(lambda: site.submitted() > 4)
    assert site.news == ["The workers of job 1 have left. Replacing it."]
    assert len({site.name(job) for job in (1, 2, 3, 4)}) == 4


def test_a_refused_successor_is_reported_once_and_tried_again(site):
    site.start(jobs=2)
    (site.folder / "refusal").write_text("QOSMaxSubmitJobPerUserLimit")
    site.end(1)
    site.tend_until(lambda: site.numbers("asked").count(2) > 5)
    assert sum("QOSMaxSubmitJobPerUserLimit" in warning for warning in site.warnings) == 1
    (site.folder / "refusal").unlink()
    site.tend_until(lambda: site.submitted() == 3)


def test_a_slow_queue_does_not_hold_up_the_run(site):
    site.start()
    site.end(1)
    (site.folder / "busy").touch()
    try:
        site.tend_until(lambda: site.numbers("asked"))
        time.sleep(0.05)
        site.queue.tend()
    finally:
        (site.folder / "busy").unlink()
    with pytest.raises(RunError):
        site.tend_until(lambda: False)
    assert site.numbers("asked") == [1]


def test_an_sge_job_in_its_error_state_is_reported_and_deleted(site):
    site.start("sge")
    site.end(1, state=EQW)
    with pytest.raises(RunError, match="can't chdir to /gone"):
        site.tend_until(lambda: site.numbers("asked").count(1) > 1)
    site.stack.close()
    assert site.numbers("cancelled") == [1]


@pytest.mark.parametrize("use_stdin", [True, False])
def test_lsfs_refusal_is_shown(site, use_stdin):
    (site.folder / "refusal").write_text("big: No such queue. Job not submitted.\n")
    with pytest.raises(InputError, match=r"refused the job: big: No such queue\. Job not \w+\.$"):
        site.start("lsf", options={"use_stdin": use_stdin})


def test_a_refusal_with_status_zero_is_shown(site):
    install(site.folder, bsub="#!/bin/sh\necho Request aborted by esub.\n")
    with pytest.raises(InputError, match=r"refused the job: Request aborted by esub\.$"):
        site.start("lsf")


def test_lsfs_log_is_quoted_from_a_folder_under_a_space(site, source, out):
    write_log = """eval "log=$(sed -n "s/%J/$n/; s/^#BSUB -e //p" job-$n/script)"
    echo 'module: command not found' > "$log"
    """
    install(site.folder, bsub=SUBMIT + write_log)
    site.end(1, state="EXIT")
    pipeline = site.folder / "my project" / "p.toml"
    pipeline.parent.mkdir()
    text = PIPELINE.format(source=source, out=out).replace("slurm", "lsf")
    pipeline.write_text(f'{text}log_directory = "logs"\n')
    result = invoke("run", pipeline)
    assert result.exit_code == 1
    assert "my project/logs" in result.stderr and "module: command not found" in result.stderr


@pytest.mark.parametrize("queue", QUEUES)
def test_a_log_folder_with_a_space_is_one_word_of_the_header(site, queue):
    logs = site.folder / "my project" / "logs"
    site.start(queue, log_directory=str(logs))
    paths = [shlex.split(rest) for rest in re.findall(r"(?m)^#\S+ -[eo] (.*)", site.script(1))]
    assert [[word.rpartition("/")[0] for word in words] for words in paths] == [[str(logs)]] * 2
    assert logs.is_dir()


@pytest.mark.parametrize("name", ["SQUEUE_PARTITION", "SQUEUE_STATES", "SQUEUE_USERS"])
def test_a_users_filter_hides_no_job(site, monkeypatch, name):
    monkeypatch.setenv(name, "other")
    assert why_ended("slurm", "1") is None


def test_a_users_filter_spares_no_job_at_the_end(site, monkeypatch):
    monkeypatch.setenv("SCANCEL_PARTITION", "other")
    site.start()
    site.stack.close()
    assert site.numbers("cancelled") == [1]
