"""The stored schema, apart from the classes that use it."""

import dataclasses

import pytest

from crfdask import NoiseModel, Stage, stored
from crfdask.jobs.output.record import differences
from crfdask.solver.operations import Denoise


@pytest.fixture
def bindings(monkeypatch):
    monkeypatch.setattr(stored, "_bindings", dict(stored._bindings))


def record(step):
    steps = stored.to_json([step])
    return {"format_version": 1, "input": None, "mask": None, "settings": {"steps": steps}}


def test_a_new_field_with_a_default_changes_no_record(bindings):
    old = record(Denoise(sigma=NoiseModel([3])))

    @stored.stored("NoiseModel")
    @dataclasses.dataclass(frozen=True, repr=False)
    class Richer(NoiseModel):
        tilt: float = 0.0

    assert record(Denoise(sigma=Richer([3]))) == old
    assert differences(old, record(Denoise(sigma=Richer([3], tilt=1))), None)
    assert stored.from_json(stored.to_json(Richer([3], tilt=1))).tilt == 1


def test_a_class_and_its_fields_can_be_renamed(bindings):
    @stored.stored("Whitening", there="forward", back="backward")
    @dataclasses.dataclass
    class Filters:
        there: int
        back: int

    values = {"kind": "Whitening", "forward": 1, "backward": 2}
    assert stored.from_json(values) == Filters(1, 2)
    assert stored.to_json(Filters(1, 2)) == values


def test_only_older_objects_are_migrated(monkeypatch):
    values, now = stored.to_json([Stage(group=4, variance=1)]), stored.FORMAT_VERSION
    monkeypatch.setattr(stored, "FORMAT_VERSION", now + 1)
    monkeypatch.setitem(stored._MIGRATIONS, (now, "Stage"), lambda keys: keys | {"group": 8})
    assert [stored.from_json(values, version)[0].group for version in (now, now + 1)] == [8, 4]
