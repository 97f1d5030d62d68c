"""The shape of the package, as docs/contributing.md describes it."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import plogit_sm

LAYERS = [
    "exceptions", "_types", "_progress", "_sums", "_engine", "_data", "_partitions",
    "_terms", "strategy", "_trials",
    "_inference", "_output", "weights",
    "_fitting", "_estimands", "_saving", "curve", "bootstrap_curve", "dose_response", "tables",
    "_estimand_methods", "doubly_robust", "results", "imputation", "model", "trial",
    "datasets", "__init__",
]  # fmt: skip
# Nothing else outside `_partitions` behaves otherwise on Dask than in memory.
CAN_TELL = {
    "_data/columns: as_frame",
    "_data/expressions: evaluate",
    "_data/expressions: _call",
    "_data/messages: check_totals",
    "_data/rowwise: by_rows",
    "_estimands/bootstrap: _replicate",
    "_estimands/prediction: predict",
    "_estimands/refitting: _converged_weights",
    "_fitting/analysis: rows_at_hand",
    "_fitting/fitted: outlive_cluster",
    "_fitting/fitted: without_data",
}
# These map functions over people, or name the type. A new sum needs only `Analysis.sum`.
SEE_THE_COLLECTION = {
    "_estimands/answers",
    "_estimands/augmented",
    "_estimands/doses",
    "_estimands/estimator",
    "_estimands/evidence",
    "_estimands/followers",
    "_estimands/gcomputation",
    "_estimands/joint",
    "_estimands/means",
    "_estimands/prediction",
    "_estimands/queries",
    "_estimands/questions",
    "_estimands/refitting",
    "_estimands/subgroups",
    "_fitting/analysis",
    "_fitting/fitted",
    "_fitting/models",
    "_fitting/reading",
    "_fitting/trial_analysis",
    "_fitting/trial_audit",
    "_inference/covariance",
    "_saving/schema",
    "_terms/learning",
    "_terms/time_models",
    "weights/_estimation",
}
CLASSES = [own for name in plogit_sm.__all__ if inspect.isclass(own := getattr(plogit_sm, name))]


PACKAGE = Path(plogit_sm.__file__).parent
MODULES = {
    path.relative_to(PACKAGE).with_suffix("").as_posix(): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in PACKAGE.rglob("*.py")
}


def imported_layers(module, tree):
    """Yield the first part of each name that a module imports from the package, in any form."""
    depth = module.count("/") + 1
    for statement in tree.body:
        if isinstance(statement, ast.If) and ast.unparse(statement.test) == "TYPE_CHECKING":
            continue
        for node in ast.walk(statement):
            if isinstance(node, ast.Import | ast.ImportFrom) and not getattr(node, "level", 0):
                absolute = ast.unparse(node).split()[1]
                assert absolute.split(".")[0] != "plogit_sm", f"{module} needs a relative import"
            elif isinstance(node, ast.ImportFrom) and node.level == depth:
                names = [node.module] if node.module else [alias.name for alias in node.names]
                yield from (name.split(".")[0] for name in names)


def test_every_form_of_import_is_seen():
    code = "from .. import model, trial\nfrom ..curve import Curve\nfrom . import other"
    assert list(imported_layers("_data/x", ast.parse(code))) == ["model", "trial", "curve"]


def test_imports_run_one_way():
    for module, tree in MODULES.items():
        for layer in imported_layers(module, tree):
            assert LAYERS.index(layer) < LAYERS.index(module.split("/")[0]), (module, layer)


def functions_outside_partitions():
    for module, tree in MODULES.items():
        for owner in [] if module.startswith("_partitions/") else tree.body:
            for node in owner.body if isinstance(owner, ast.ClassDef) else [owner]:
                if isinstance(node, ast.FunctionDef):
                    yield module, node


def test_few_functions_can_tell_whether_the_data_are_partitioned():
    signs = r"deferred_checks\(|is_dask\(|\.can_vanish|\.has_vanished|(?<!values)(?<!own)\.whole\b"
    found = {
        f"{module}: {function.name}"
        for module, function in functions_outside_partitions()
        if re.search(signs, "".join(map(ast.unparse, function.body)))
    }
    assert found == CAN_TELL


def test_code_that_handles_rows_never_sees_the_collection():
    found = {name for name, tree in MODULES.items() if "_partitions" in imported_layers(name, tree)}
    assert found == SEE_THE_COLLECTION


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
