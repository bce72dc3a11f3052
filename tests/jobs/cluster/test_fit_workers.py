"""Who is blamed for a failure, and for how long."""

from types import SimpleNamespace

import pytest

from crfdask.errors import RunError
from crfdask.jobs.cluster.admission import Admission, Setback
from crfdask.jobs.cluster.fit_workers import FitWorkers


def workers_of(workers, client_sees=None):
    known_workers = SimpleNamespace(present=frozenset(workers), unfit=dict)
    return FitWorkers(known_workers, print, Admission(lambda: client_sees))


def failure(worker):
    return Setback(worker, "failed", OSError())


def test_when_most_workers_fail_the_store_is_to_blame():
    fit_workers = workers_of("abcd")
    assert [fit_workers.excuse(failure(worker)) for worker in "abac"] == [True, True, True, False]
    assert fit_workers.barred() == {"a", "b"}


def test_a_worker_that_failed_is_used_when_no_other_is_left():
    fit_workers = workers_of("ab")
    assert fit_workers.excuse(failure("a")) and fit_workers.barred() == {"a"}
    fit_workers.known.present = frozenset("a")
    assert not fit_workers.barred()


def test_a_worker_is_tried_again_after_its_rest(monkeypatch):
    monkeypatch.setattr("crfdask.jobs.cluster.fit_workers._REST_SECONDS", 0)
    fit_workers = workers_of("ab")
    assert fit_workers.excuse(failure("a")) and not fit_workers.barred()


def test_only_unfit_workers_end_the_run():
    fit_workers = workers_of("a")
    assert fit_workers.excuse(Setback("a", "cannot see the output"))
    with pytest.raises(RunError, match="Worker a cannot see the output"):
        fit_workers.barred()


def test_no_worker_is_blamed_for_what_the_client_sees_too():
    fit_workers = workers_of("a", client_sees="sees another file")
    assert fit_workers.excuse(Setback("a", "sees another file"))
    assert not fit_workers.barred() and fit_workers.admission is None
