"""The shape of the package, as docs/contributing.md describes it."""

import ast
import inspect
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import plogit_sm

# Each may import only those before it.
LAYERS = """
    exceptions _types _progress _sums _arrays _messages _chebyshev _likelihood _data _partitions
    _formulas _inference strategy _weights weights _fitting _estimators _estimands _reporting
    _saving curve bootstrap_curve dose_response tables _estimand_methods _diagnostic_methods
    _model_base _results_base doubly_robust results imputation model trial _records records
    datasets __init__
""".split()  # noqa: SIM905
# These two have a part in every stage from the weights on, so they are not layers.
TOPICS = {"_trials", "_diagnostics"}
# Nothing else outside `_partitions` behaves otherwise on Dask than in memory.
CAN_TELL = {
    "_data.columns.frames: as_frame",
    "_data.expressions.expression: evaluate",
    "_data.expressions.runtime: _learn_transform",
    "_data.expressions.rowwise: evaluate_rowwise",
    "_messages.checks: check_totals",
    "_estimands.bootstrap: _replicate",
    "_estimands.predict: predict",
    "_estimators.refitting: _converged_weights",
    "_fitting.analysis: rows_in_memory",
    "_fitting.fitted: precompute_for_dask",
    "_fitting.fitted: without_data",
}
# These map functions over people, or name the type. A new sum needs only `Analysis.sum`.
SEE_THE_COLLECTION = {
    "_diagnostics.baseline",
    "_diagnostics.question_facts",
    "_estimands.doses",
    "_estimands.estimation",
    "_estimands.joint_estimates",
    "_estimands.predict",
    "_estimands.questions",
    "_estimands.subgroups",
    "_estimators.aipw.estimator",
    "_estimators.gcomputation",
    "_estimators.interface",
    "_estimators.joint_covariance",
    "_estimators.mean_risk",
    "_estimators.queries",
    "_estimators.refitting",
    "_fitting.analysis",
    "_fitting.fitted",
    "_fitting.models",
    "_fitting.reading",
    "_formulas.learning",
    "_formulas.time_models",
    "_inference.sandwich",
    "_records.build",
    "_saving.schema",
    "_trials.analysis",
    "_trials.audit",
    "_weights.estimation",
}

PACKAGE = Path(plogit_sm.__file__).parent
SOURCES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path.read_text(encoding="utf-8")
    for path in PACKAGE.rglob("*.py")
}
MODULES = {name: ast.parse(source) for name, source in SOURCES.items()}
ROOT = Path(__file__).parents[1]
METHOD = (ROOT / "docs" / "method.md").read_text(encoding="utf-8")


def imported_modules(module, tree):
    """Yield each module of the package that one imports, in any form and at any depth."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level:
            parts = module.split(".")[: -node.level] + ([node.module] if node.module else [])
            for alias in node.names:
                base = ".".join(parts)
                named = ".".join([*parts, alias.name])
                candidates = [named, f"{named}.__init__", base, f"{base}.__init__", "__init__"]
                yield next(name for name in candidates if name in MODULES)
        elif isinstance(node, ast.Import | ast.ImportFrom):
            absolute = ast.unparse(node).split()[1]
            assert absolute.split(".")[0] != "plogit_sm", f"{module} needs a relative import"


IMPORTS = {name: set(imported_modules(name, tree)) for name, tree in MODULES.items()}


def folder(module):
    return module.split(".")[0]


def test_every_form_of_import_is_seen():
    code = """
from .. import model, weights
from ..curve import Curve
from . import source
if TYPE_CHECKING:
    from ..trial import TargetTrial
"""
    seen = set(imported_modules("_data.new", ast.parse(code)))
    assert seen == {"model", "weights.__init__", "curve", "_data.source", "trial"}


def test_no_modules_import_each_other():
    assert len(list(TopologicalSorter(IMPORTS).static_order())) == len(MODULES)


def test_imports_run_one_way_between_layers():
    for module, imported in IMPORTS.items():
        importer = folder(module)
        for layer in set(map(folder, imported)) - {importer}:
            if layer in TOPICS:
                allowed = importer in TOPICS or LAYERS.index(importer) >= LAYERS.index("_weights")
            elif importer in TOPICS:
                allowed = LAYERS.index(layer) <= LAYERS.index("_estimands")
            else:
                allowed = LAYERS.index(layer) < LAYERS.index(importer)
            assert allowed, f"{module} imports {layer}"


def functions_outside_partitions():
    for module, tree in MODULES.items():
        if folder(module) == "_partitions":
            continue
        classes = [node for node in tree.body if isinstance(node, ast.ClassDef)]
        for owner in (tree, *classes):
            yield from ((module, node) for node in owner.body if isinstance(node, ast.FunctionDef))


def test_few_functions_can_tell_whether_the_data_are_partitioned():
    signs = r"deferred_checks\(|is_dask\(|\.can_vanish|\.has_vanished|\.whole\b"
    can_tell = {
        f"{module}: {function.name}"
        for module, function in functions_outside_partitions()
        if re.search(signs, "".join(map(ast.unparse, function.body)))
    }
    assert can_tell == CAN_TELL


def test_code_that_handles_rows_never_sees_the_collection():
    importers = {
        module
        for module, imported in IMPORTS.items()
        if folder(module) != "_partitions" and "_partitions" in map(folder, imported)
    }
    assert importers == SEE_THE_COLLECTION


def test_each_class_name_is_used_once():
    nodes = (node for tree in MODULES.values() for node in ast.walk(tree))
    counts = Counter(node.name.lstrip("_") for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in counts.items() if count > 1] == []


def test_the_code_points_to_sections_that_the_method_has():
    headings = set(re.findall(r"(?m)^#+ (.*)$", METHOD))
    text = " ".join(" ".join(SOURCES.values()).split())
    cited = set(re.findall(r'"([^"]+)" in docs/method\.md', text))
    assert len(cited) > 20
    assert cited - headings == set()


@pytest.mark.parametrize("page", ["method.md", "contributing.md"])
def test_the_manual_points_to_files_that_exist(page):
    folders = PACKAGE, ROOT / "tests", ROOT / "examples"
    paths = [path.as_posix() for top in folders for path in top.rglob("*.py")]
    cited = set(re.findall(r"[\w/]+\.py\b", (ROOT / "docs" / page).read_text(encoding="utf-8")))
    assert len(cited) > 20
    assert [name for name in cited if not any(path.endswith(f"/{name}") for path in paths)] == []


def public_signatures():
    """Map the name of each public function and method that the package defines to its signature."""
    callables = {}
    for name in plogit_sm.__all__:
        public = getattr(plogit_sm, name)
        if inspect.isfunction(public):
            callables[name] = public
        elif inspect.isclass(public):
            for member, method in inspect.getmembers(public, callable):
                if member == "__init__" or not member.startswith("_"):
                    callables[f"{name}.{member}"] = method
    return {
        name: inspect.signature(function)
        for name, function in callables.items()
        if (getattr(function, "__module__", None) or "").startswith("plogit_sm")
    }


SIGNATURES = public_signatures()


@pytest.mark.parametrize("name", SIGNATURES)
def test_public_signatures_are_readable_and_typed(name):
    signature = SIGNATURES[name]
    assert len(str(signature)) < 1000
    assert signature.return_annotation is not signature.empty
    # statsmodels passes these two any keyword.
    if name.endswith((".fit", ".initialize")):
        return
    for parameter in signature.parameters.values():
        if parameter.name != "self":
            assert parameter.kind is not parameter.VAR_KEYWORD
            assert str(parameter.annotation) not in ("Any", "typing.Any", str(parameter.empty))
