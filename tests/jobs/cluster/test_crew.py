"""Who is blamed for a failure, and for how long."""

from types import SimpleNamespace

import pytest

from crfdask.errors import RunError
from crfdask.jobs.cluster import crew as crews
from crfdask.jobs.cluster.guard import Admission, Setback


def crew_of(workers, client_sees=None):
    roster = SimpleNamespace(present=frozenset(workers), unfit=dict)
    return crews.Crew(roster, print, Admission(lambda: client_sees))


def failure(worker):
    return Setback(worker, "failed", OSError())


def test_when_most_workers_fail_the_store_is_to_blame():
    crew = crew_of("abcd")
    assert [crew.excuse(failure(worker)) for worker in "abac"] == [True, True, True, False]
    assert crew.barred() == {"a", "b"}


def test_a_worker_that_failed_is_used_when_no_other_is_left():
    crew = crew_of("ab")
    assert crew.excuse(failure("a")) and crew.barred() == {"a"}
    crew.roster.present = frozenset("a")
    assert not crew.barred()


def test_a_worker_is_tried_again_after_its_rest(monkeypatch):
    monkeypatch.setattr(crews, "_REST_SECONDS", 0)
    crew = crew_of("ab")
    assert crew.excuse(failure("a")) and not crew.barred()


def test_only_unfit_workers_end_the_run():
    crew = crew_of("a")
    assert crew.excuse(Setback("a", "cannot see the output"))
    with pytest.raises(RunError, match="Worker a cannot see the output"):
        crew.barred()


def test_no_worker_is_blamed_for_what_the_client_sees_too():
    crew = crew_of("a", client_sees="sees another file")
    assert crew.excuse(Setback("a", "sees another file"))
    assert not crew.barred() and crew.admission is None
