"""The code in the pages and in the docstrings runs as printed.

Every ``python`` block of README.md and docs/*.md runs, and so does the new side of a ``diff``
block. A page's blocks run in order, as one agent, in one namespace and an empty folder. The
namespace starts with ``torch``, the package's public names, and what a reader would bring, from
readers_program.py: ``model``, ``build_model``, ``criterion``, ``loader``, ``steps`` and
``assert_learned``.

Put further set-up and checks in a comment, which readers do not see. End every training recipe with
a check::

    <!-- invisible-code-block: python
    assert_learned(model)
    -->

If a block cannot run in one process or without a download, put ``<!-- skip: next -->`` before it,
and test what it shows elsewhere.

The ``>>>`` examples in the package run as doctests, with ``ELLIPSIS`` and ``NORMALIZE_WHITESPACE``.
They should import what they use.
"""

import doctest
import os
import re
from importlib import import_module
from unittest import mock

import pytest
import readers_program
import released
import torch.distributed as dist
from launching import ROOT
from sybil import Sybil
from sybil.evaluators.python import pad
from sybil.parsers.markdown import CodeBlockParser, PythonCodeBlockParser, SkipParser

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]

pytestmark = [
    # Lightning's advice on loggers and workers, and torch's to Lightning.
    pytest.mark.filterwarnings(r"ignore:::(pytorch_)?lightning(_fabric)?\..*"),
    pytest.mark.filterwarnings("ignore:.*LeafSpec:FutureWarning"),
]


@pytest.fixture(autouse=True)
def _like_a_script_of_its_own(tmp_path, monkeypatch):
    """Trainers leave files, environment variables and a process group behind."""
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(os.environ):
        yield
    if dist.is_initialized():
        dist.destroy_process_group()


def run_the_new_side(diff):
    lines = ("" if line.startswith("-") else line[1:] for line in diff.parsed.splitlines())
    exec(compile(pad("\n".join(lines), diff.line), diff.path, "exec"), diff.namespace)


def run_snippets(page):
    parsers = [PythonCodeBlockParser(), CodeBlockParser("diff", run_the_new_side), SkipParser()]
    document = Sybil(parsers).parse(page)
    document.namespace.update(readers_program.namespace())
    for snippet in document.examples():
        snippet.evaluate()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_snippets_of_a_page_run(page):
    run_snippets(page)


@pytest.mark.parametrize(
    "text",
    [
        "```python\nassert_learned(model)\n```\n",
        "```diff\n-pass\n+assert_learned(model)\n```\n",
        "<!-- invisible-code-block: python\nassert_learned(model)\n-->\n",
        "<!-- skip: next -->\n```python\n1 / 0\n```\n\n```python\nassert_learned(model)\n```\n",
    ],
    ids=["python", "diff", "invisible", "after a skip"],
)
def test_a_page_whose_model_has_not_learned_fails(tmp_path, text):
    page = tmp_path / "page.md"
    page.write_text(text)
    with pytest.raises(AssertionError, match="chance is 50%"):
        run_snippets(page)


def modules_with_examples():
    """Found by their text, because some modules need hardware or extras to be imported."""
    for path in sorted((ROOT / "torch_zodsgt").rglob("*.py")):
        if ">>> " in path.read_text(encoding="utf-8"):
            yield ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_the_examples_in_docstrings_run(name):
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    results = doctest.testmod(import_module(name), optionflags=flags, verbose=False)
    assert results.attempted > 0
    assert results.failed == 0


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"`([\w.]+)`", (ROOT / "docs/api.md").read_text("utf-8")))
    for module in ["torch_zodsgt", *(f"torch_zodsgt.{name}" for name in released.MODULES.split())]:
        for name in import_module(module).__all__:
            is_module = name in released.MODULES.split()
            assert is_module or {name, f"{module.rpartition('.')[2]}.{name}"} & listed, name


def test_the_readmes_headline_figures_are_those_of_the_benchmarks():
    number = r"\d+(?:[.,]\d+)*"
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| \[.*\((docs/benchmarks[\w-]*\.md)[^|]*\|(.*)", readme, re.MULTILINE)
    assert rows
    for page, figures in rows:
        measured = re.findall(number, (ROOT / page).read_text(encoding="utf-8"))
        assert set(re.findall(number, figures)) <= set(measured), figures
