"""The example in the docstring of each public name runs."""

import doctest

import numpy as np
import pytest

import crfdask

NAMES = sorted(set(crfdask.__all__) - {"__version__", "InputError", "RunError"})


@pytest.mark.parametrize("name", NAMES)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, known = getattr(crfdask, name).__doc__, {"np": np, "crfdask": crfdask}
    example = doctest.DocTestParser().get_doctest(text, known, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
