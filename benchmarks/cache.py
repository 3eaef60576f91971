"""Finished runs, each kept under the version of the code that it measured."""

import ast
import hashlib
import json
import math
import time
from collections.abc import Callable
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
PACKAGE = "torch_zodsgt/**/*.py"


class OutOfTime(Exception):
    """A run is missing, and the time for starting new ones is over."""


class Cache:
    """One file for each run, so that a benchmark can be interrupted and resumed."""

    def __init__(self, folder: Path, seconds: float = math.inf) -> None:
        self._folder = folder
        self._deadline = time.monotonic() + seconds

    def get(self, code: str, name: str, compute: Callable[[], Any]) -> Any:
        """The result of the run ``name`` with the version ``code``, computed if it is missing."""
        file = self._folder / code / f"{name}.json"
        if not file.exists():
            if time.monotonic() > self._deadline:
                raise OutOfTime(name)
            text = json.dumps(compute())
            file.parent.mkdir(parents=True, exist_ok=True)
            draft = file.with_suffix(".draft")
            draft.write_text(text)
            draft.replace(file)
        return json.loads(file.read_text())


class Results:
    """Calls functions whose first argument is the folder of the data, and keeps their results.

    They count only for this version of the package, the examples and the benchmarks.
    """

    def __init__(self, folder: Path, data_root: str) -> None:
        self._cache, self._data_root = Cache(folder), data_root
        self._code = ours("examples/*.py", "benchmarks/**/*.py")

    def __call__(self, function: Callable[..., Any], *arguments: Any) -> Any:
        name = f"{function.__name__}_{hashlib.sha256(repr(arguments).encode()).hexdigest()[:16]}"
        return self._cache.get(self._code, name, lambda: function(self._data_root, *arguments))


def peer(package: str, *patterns: str) -> str:
    """The version of an installed package, and of the files of this repository that run it."""
    return f"{package}-{version(package)}-{_digest(*patterns)}"


def ours(*patterns: str) -> str:
    """The version of this package, and of the further files that match."""
    return f"ours-{_digest(PACKAGE, *patterns)}"


@cache
def _digest(*patterns: str) -> str:
    """A hash of this repository's files that match, without their comments and docstrings."""
    digest = hashlib.sha256()
    for pattern in patterns:
        files = sorted(ROOT.glob(pattern))
        if not files:
            raise FileNotFoundError(f"No file matches {pattern}.")
        for file in files:
            tree = _WithoutDocstrings().visit(ast.parse(file.read_text(encoding="utf-8")))
            digest.update(ast.dump(tree).encode())
    return digest.hexdigest()[:12]


class _WithoutDocstrings(ast.NodeTransformer):
    def visit_Expr(self, node: ast.Expr) -> ast.Expr | None:
        return None if isinstance(node.value, ast.Constant) else node
