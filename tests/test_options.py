"""An operation's function, request, pipeline keys and command offer the same options."""

import dataclasses
import inspect
import re

import click
import pytest

import crfdask
from crfdask.cli import operations as commands
from crfdask.jobs.spec.job import make_step
from crfdask.jobs.spec.keys import CLUSTERS, TOP, step_keys
from crfdask.solver.operations import OPERATIONS

pytestmark = pytest.mark.parametrize("name", ["restore", "denoise", "inpaint", "deblur"])

ONLY_FOR_ARRAYS = {"image", "channel_axis", "stack_axis", "infrared", "tile", "workers"}
ONLY_FOR_FILES = {"noise", "along", "mask"}
ONLY_FOR_COMMANDS = {"part", "dry_run", "as_json", "report", "save_psf"}


def keys_of(name):
    keys = step_keys(OPERATIONS[name])
    del keys["operation"]
    return keys


def arguments_of(name):
    return inspect.signature(getattr(crfdask, name)).parameters


def flags_of(name):
    return {flag.name: flag for flag in getattr(commands, name).params}


def test_each_key_is_a_field_or_is_read_into_one(name):
    fields = {field.name for field in dataclasses.fields(OPERATIONS[name])}
    assert set(keys_of(name)) - fields <= {"noise", "mask", "missing"}
    # Inpainting leaves no blank out, and only the parts of `restore` insist.
    assert fields - set(keys_of(name)) <= {"insists", "missing_value", "smooth_blanks"}


def test_the_function_takes_the_keys(name):
    assert set(arguments_of(name)) - ONLY_FOR_ARRAYS == set(keys_of(name)) - ONLY_FOR_FILES


def test_the_function_has_the_defaults_of_a_step(name):
    step, arguments = make_step(name), arguments_of(name)
    options = set(arguments) - ONLY_FOR_ARRAYS - {"missing"}
    assert {o: arguments[o].default for o in options} == {o: getattr(step, o) for o in options}


def test_the_docstring_lists_the_arguments(name):
    text = inspect.getdoc(getattr(crfdask, name)).split("----------\n")[1].split("\n\nReturns")[0]
    lines = re.findall(r"^\w+(?:, \w+)*", text, re.MULTILINE)
    assert sorted(", ".join(lines).split(", ")) == sorted(arguments_of(name))


def test_the_command_takes_the_keys(name):
    assert set(flags_of(name)) - {*TOP, *CLUSTERS["local"], *ONLY_FOR_COMMANDS} == {*keys_of(name)}


def test_the_command_offers_the_words_that_a_key_takes(name):
    for key, takes in (keys_of(name) | TOP).items():
        if takes.name.startswith("one of"):
            choice = flags_of(name)[key].type
            assert isinstance(choice, click.Choice), key
            assert {word.lower() for word in choice.choices} == set(takes.words), key
