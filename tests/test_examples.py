"""The docstrings' examples run, and the manual's links and commands are real."""

import doctest
import re
import shlex
from pathlib import Path

import click
import numpy as np
import pytest

import crfdask
from benchmarks.guide_pictures import FIGURES, PICTURES
from crfdask.cli import cli
from crfdask.jobs.spec import keys
from crfdask.solver.operations import OPERATIONS

NAMES = sorted(set(crfdask.__all__) - {"__version__", "InputError", "RunError"})
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def read(path):
    return path.read_text(encoding="utf-8")


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", read(page))


def anchors(page):
    """Return the names that GitHub gives to a page's headings."""
    headings = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def leads_somewhere(link, origin):
    path, _, anchor = link.partition("#")
    target = origin.parent / path if path else origin
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("name", NAMES)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, known = getattr(crfdask, name).__doc__, {"np": np, "crfdask": crfdask}
    example = doctest.DocTestParser().get_doctest(text, known, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page))
    assert [link for link in links if not leads_somewhere(link, page)] == []


def test_the_code_names_only_pages_that_exist():
    patterns = ("crfdask/**/*.py", "benchmarks/*.py", "pipelines/*")
    text = "".join(read(path) for pattern in patterns for path in ROOT.glob(pattern))
    links = re.findall(r"docs/[\w-]+\.md(?:#[\w-]+)?", text)
    assert links
    assert [link for link in links if not leads_somewhere(link, ROOT / "README.md")] == []


def test_the_readme_lists_every_page():
    assert [page for page in PAGES[1:] if f"](docs/{page.name})" not in read(PAGES[0])] == []


def test_the_manuals_commands_parse():
    blocks = re.findall(r"(?s)```sh(.*?)```", "".join(map(read, PAGES)))
    lines = re.findall(r"(?m)^crfdask (.*)", "".join(blocks))
    assert lines
    for line in lines:
        name, *arguments = shlex.split(line, comments=True)
        cli.get_command(click.Context(cli), name).make_context(name, arguments)


def test_every_key_of_a_pipeline_is_in_the_manual():
    known = {*keys.TOP, *keys.step_keys(*OPERATIONS.values())}.union(*keys.CLUSTERS.values())
    words = re.findall(r"(?:`|\[)(\w+)", read(ROOT / "docs/pipelines.md"))
    assert known - set(words) == set()


def test_the_guide_shows_the_command_that_made_each_picture():
    guide = read(ROOT / "docs/which-command.md")
    shown = dict(re.findall(r"pictures/(\w+)\.png\)\s+```sh\n(.*)", guide))
    assert shown == {name: figure.command for name, figure in FIGURES.items()}
    assert {path.stem for path in PICTURES.glob("*.png")} == set(FIGURES)
