"""Wald tests on the coefficients. They need only the covariance of what is tested."""

import itertools
from collections.abc import Iterator
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)
from statsmodels.tools.sm_exceptions import ValueWarning

from .._arrays import Array
from .._inference.quadratic_form import quadratic_form
from .._inference.sandwich import unit_vectors
from .._messages.checks import warn
from .._messages.formatting import did_you_mean, format_list, format_value
from .._types import Hypothesis
from ..exceptions import AliasedColumnWarning
from .fitted import FittedAnalysis

_NO_VARIANCE = 1e-11


def combined_cov(
    fitted: FittedAnalysis, left: Array, right: Array | None, cov_p: ArrayLike | None
) -> Array:
    """Return ``left @ cov @ right.T``, for the fit's covariance unless ``cov_p`` is given."""
    if cov_p is not None:
        return left @ np.asarray(cov_p) @ (left if right is None else right).T
    if right is None:
        return fitted.contrast_cov(left.T)
    return fitted.contrast_cov(np.vstack([left, right]).T)[: len(left), len(left) :]


def _constraint(fitted: FittedAnalysis, r_matrix: Any) -> tuple[Array, Array]:
    """Read anything that statsmodels takes as ``R @ params = q``; return R and q."""
    names = list(fitted.names)
    written = [r_matrix] if isinstance(r_matrix, str) else r_matrix
    used = list(range(len(names)))
    if isinstance(written, list) and written and all(isinstance(c, str) for c in written):
        # Patsy's parser slows with every name, and there may be 100,000.
        used = [i for i in used if any(names[i] in code for code in written)] or used[:1]
    try:
        parsed = patsy.DesignInfo([names[i] for i in used]).linear_constraint(r_matrix)
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(
            f"Could not read the hypothesis: {error}\nThe {len(names):,} coefficients are "
            f"{format_list(names, 12)}."
        ) from error
    matrix = np.zeros((len(parsed.coefs), len(names)))
    matrix[:, used] = parsed.coefs
    return matrix, parsed.constants.ravel()


def t_test(
    fitted: FittedAnalysis,
    r_matrix: Hypothesis,
    cov_p: ArrayLike | None = None,
    use_t: bool | None = None,
) -> ContrastResults:
    matrix, null = _constraint(fitted, r_matrix)
    effect = matrix @ fitted.params
    sd = np.sqrt(np.diag(combined_cov(fitted, matrix, None, cov_p)))
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = (effect - null) / sd
    common = {"effect": effect, "sd": sd, "df_denom": fitted.cov_options.n_units - 1}
    if fitted.use_t if use_t is None else use_t:
        return ContrastResults(t=statistic, **common)
    return ContrastResults(statistic=statistic, distribution="norm", **common)


def wald_test(
    fitted: FittedAnalysis,
    r_matrix: Hypothesis,
    cov_p: ArrayLike | None = None,
    invcov: ArrayLike | None = None,
    use_f: bool | None = None,
    df_constraints: int | None = None,
    scalar: bool | None = True,
) -> ContrastResults:
    matrix, null = _constraint(fitted, r_matrix)
    distance = matrix @ fitted.params - null
    if invcov is None:
        statistic, rank = _wald_statistic(distance, combined_cov(fitted, matrix, None, cov_p))
    else:
        statistic, rank = float(distance @ np.atleast_2d(invcov) @ distance), len(distance)
    rank = rank if df_constraints is None else df_constraints
    value: Any = np.array([[statistic]]) if scalar is False else np.float64(statistic)
    if fitted.use_t if use_f is None else use_f:
        return ContrastResults(F=value / rank, df_denom=fitted.cov_options.n_units - 1, df_num=rank)
    return ContrastResults(statistic=value, df_denom=rank, distribution="chi2")


def _terms(fitted: FittedAnalysis) -> dict[str, Array]:
    """Map each term to its coefficients, over all levels of ``by`` and all causes."""
    spec, labels = fitted.spec, fitted.layout.labels
    terms = {}
    covariates = [(term.name, term.start, term.stop) for term in spec.formula.terms]
    for timed, own in ((False, covariates), (True, spec.time.terms)):
        for name, start, stop in own:
            inside = (labels.column >= start) & (labels.column < stop)
            positions = (inside & ((labels.stratum >= 0) == timed)).nonzero()[0]
            if len(positions):
                terms[name + "_" * (name in terms)] = positions
    return terms


def wald_test_terms(
    fitted: FittedAnalysis,
    skip_single: bool,
    extra_constraints: list[tuple[str, Any]] | None,
    combine_terms: list[str] | None,
) -> WaldTestResults:
    terms = _terms(fitted)
    chosen = [(name, at) for name, at in terms.items() if len(at) > 1 or not skip_single]
    for part in combine_terms or []:
        matching = [at for name, at in terms.items() if part in name]
        if not matching:
            raise ValueError(f"No term contains {part!r}. The terms are {format_list(terms, 12)}.")
        chosen.append((part, np.concatenate(matching)))
    constraints = [(name, unit_vectors(len(fitted.params), at).T) for name, at in chosen]
    constraints += extra_constraints or []
    tests = [wald_test(fitted, matrix) for _, matrix in constraints]
    table = pd.DataFrame(
        {
            "statistic": [float(test.statistic) for test in tests],
            "pvalue": [float(test.pvalue) for test in tests],
            "df_constraint": [test.df_num if fitted.use_t else test.df_denom for test in tests],
        },
        index=[name for name, _ in constraints],
    )
    if fitted.use_t:
        table["df_denom"] = fitted.cov_options.n_units - 1
    return WaldTestResults(None, "F" if fitted.use_t else "chi2", None, table=table)


def t_test_pairwise(
    fitted: FittedAnalysis,
    term_name: str,
    method: str | list[str],
    alpha: float,
    factor_labels: list[str] | None,
) -> MultiCompResult:
    tester = SimpleNamespace(t_test=partial(t_test, fitted))
    formula = fitted.spec.formula
    factors = {term.name: formula.coding(term) for term in formula.terms}
    found = factors.get(term_name)
    if found is None:
        known = [name for name, coding in factors.items() if coding is not None]
        raise ValueError(
            f"{term_name!r} is not a factor of the formula.{did_you_mean(term_name, known)} It "
            f"has {format_list(known, 12) or 'none'}."
        )
    levels, coding = found
    if factor_labels is not None and len(factor_labels) != len(levels):
        raise ValueError(f"factor_labels needs a label for each of {format_list(levels, 12)}.")
    pairs = dict(_pairs(fitted, [format_value(level) for level in factor_labels or levels], coding))
    lost = [name for name, row in pairs.items() if row is None]
    if lost:
        warn(f"The data cannot compare {format_list(lost)}; left out.", AliasedColumnWarning)
    names = [name for name in pairs if name not in lost]
    contrasts = np.array([pairs[name] for name in names])
    frame = t_test_multi(tester, contrasts, method=method, alpha=alpha, contrast_names=names)
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term_name,
        contrast_labels=names,
        term_encoding_matrix=coding,
    )


def _pairs(
    fitted: FittedAnalysis, levels: list[str], coding: Array
) -> Iterator[tuple[str, Array | None]]:
    spec, layout = fitted.spec, fitted.layout
    labels = layout.labels
    for cause, group in itertools.product(range(layout.n_causes), layout.groups):
        own = (labels.cause == cause) & (labels.group == group.code) & (labels.stratum < 0)
        tags = ", ".join(spec.tags(cause, group.code, -1))
        for first, second in itertools.combinations(range(len(levels)), 2):
            difference = coding[second] - coding[first]
            row = np.zeros(len(own))
            row[own] = difference[labels.column[own]]
            whole = np.kron(np.arange(layout.n_causes) == cause, difference)
            name = f"{levels[second]}-{levels[first]}" + (f"[{tags}]" if tags else "")
            yield name, row if row.any() and group.is_estimable(whole) else None


def _wald_statistic(distance: Array, cov: Array) -> tuple[float, int]:
    """Return the statistic and its rank. It is NaN if some constraint has no variance."""
    if not (np.diag(cov) > 0).all():
        return np.nan, len(distance)
    statistic, rank = quadratic_form(distance, cov, _NO_VARIANCE)
    if rank < len(distance):
        warn(
            f"The covariance of the {len(distance)} constraints has rank {rank}: some repeat "
            "others, or there are too few clusters. The test uses that rank.",
            ValueWarning,
        )
    return statistic, rank
