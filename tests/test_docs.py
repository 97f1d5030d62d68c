"""Runs the code of the README, the manual and the docstrings."""

import contextlib
import doctest
import importlib
import io
import pkgutil
import re
from pathlib import Path

import pytest

import plogit_sm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [module.name for module in pkgutil.walk_packages(plogit_sm.__path__, "plogit_sm.")]
LINK = re.compile(r"\]\((?!http)([^)#]*)#?([^)]*)\)")
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.S | re.M)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_pages_print_what_they_show(page, tmp_path, monkeypatch):
    if page.stem == "dask":
        pytest.importorskip("dask.dataframe")
    monkeypatch.chdir(tmp_path)
    names = {}
    for code, shown in BLOCK.findall(page.read_text()):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, names)
        assert printed.getvalue().split() == shown.split()


def anchors(page):
    """Return the anchors that GitHub makes of a page's headings."""
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.S | re.M)
    headings = re.findall(r"^#+ (.*)", prose, flags=re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in LINK.findall(page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            assert anchor in anchors(target), target.name


def has_an_example(module_name):
    docstrings = doctest.DocTestFinder().find(importlib.import_module(module_name))
    return any(docstring.examples for docstring in docstrings)


@pytest.mark.parametrize("name", [name for name in MODULES if has_an_example(name)])
def test_docstring_examples(name, bladder, bladder_fit, trial, imputed_fits):
    names = {
        "fits": imputed_fits,
        **vars(plogit_sm),
        "trial": trial,
        "data": bladder,
        "res": bladder_fit,
    }
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    module = importlib.import_module(name)
    assert not doctest.testmod(module, extraglobs=names, optionflags=flags).failed
