"""The shape of the package, as docs/contributing.md describes it."""

import ast
import inspect
from pathlib import Path

import pytest

import plogit_sm

LAYERS = [
    "exceptions", "_types", "_progress", "_across", "_engine", "_data", "_partitions",
    "_terms", "strategy", "_trials",
    "_inference", "_output", "weights",
    "_fitting", "_estimands", "_saving", "curve", "bootstrap_curve", "dose_response", "tables",
    "_estimand_methods", "doubly_robust", "results", "imputation", "model", "trial",
    "datasets", "__init__",
]  # fmt: skip
CLASSES = [own for name in plogit_sm.__all__ if inspect.isclass(own := getattr(plogit_sm, name))]


def test_imports_run_one_way():
    package = Path(plogit_sm.__file__).parent
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        for statement in ast.parse(path.read_text()).body:
            if isinstance(statement, ast.If) and ast.unparse(statement.test) == "TYPE_CHECKING":
                continue
            for node in ast.walk(statement):
                if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                    assert LAYERS.index(node.module.split(".")[0]) < LAYERS.index(parts[0]), path


@pytest.mark.parametrize("public", CLASSES)
def test_public_signatures_show_their_keywords_and_types(public):
    for name, method in inspect.getmembers(public, callable):
        own = getattr(method, "__module__", "") or ""
        if (name.startswith("_") and name != "__init__") or not own.startswith("plogit_sm"):
            continue
        signature = inspect.signature(method)
        assert signature.return_annotation is not signature.empty
        for parameter in signature.parameters.values():
            if parameter.name != "self" and name not in ("fit", "initialize"):
                assert parameter.kind is not parameter.VAR_KEYWORD, name
                assert str(parameter.annotation) not in ("typing.Any", str(parameter.empty)), name
