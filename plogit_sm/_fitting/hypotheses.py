"""Wald tests of linear hypotheses L @ params = q, with the arguments and results of statsmodels.

Each test needs the distance d = L @ params - q and its covariance C = L V L'. The whole covariance
V of the coefficients is never formed.

See "Tests of coefficients" in docs/method.md.
"""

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

from .._arrays import Array, unit_vectors
from .._formulas.formula import FactorCoding, Formula
from .._formulas.model_spec import NO_STRATUM, with_tags
from .._inference.quadratic_form import quadratic_form
from .._messages.checks import warn
from .._messages.formatting import did_you_mean, format_list, format_value
from .._types import Hypothesis
from ..exceptions import AliasedColumnWarning
from .fitted import FittedAnalysis

# An eigenvalue below this share of the largest does not count towards the rank of C.
_RANK_TOLERANCE = 1e-11
# An error lists at most this many names.
_MOST_LISTED = 12


def combination_cov(
    fitted: FittedAnalysis, left: Array, right: Array | None = None, cov_p: ArrayLike | None = None
) -> Array:
    """Return ``left @ V @ right.T``, where V is ``cov_p`` or else the fit's covariance.

    Both matrices have the shape (combinations, coefficients). By default ``right`` is ``left``.
    """
    if cov_p is not None:
        return left @ np.asarray(cov_p) @ (left if right is None else right).T
    if right is None:
        return fitted.contrast_cov(left.T)
    joint = fitted.contrast_cov(np.vstack([left, right]).T)
    return joint[: len(left), len(left) :]


def _read_hypothesis(fitted: FittedAnalysis, r_matrix: Any) -> tuple[Array, Array]:
    """Return L, of shape (constraints, coefficients), and q, from any form of statsmodels'."""
    names = list(fitted.names)
    mentioned = _mentioned_coefficients(names, r_matrix)
    try:
        design_info = patsy.DesignInfo([names[position] for position in mentioned])
        constraint = design_info.linear_constraint(r_matrix)
    except (patsy.PatsyError, ValueError) as error:
        raise ValueError(
            f"Could not read the hypothesis: {error}\nThe {len(names):,} coefficients are "
            f"{format_list(names, _MOST_LISTED)}."
        ) from error
    matrix = np.zeros((len(constraint.coefs), len(names)))
    matrix[:, mentioned] = constraint.coefs
    return matrix, constraint.constants.ravel()


def _mentioned_coefficients(names: list[str], r_matrix: Any) -> list[int]:
    """Return the positions of the names in a hypothesis that is text, and otherwise all positions.

    Patsy's parser slows with every name that it is given, and there may be 100,000.
    """
    texts = [r_matrix] if isinstance(r_matrix, str) else r_matrix
    if not isinstance(texts, list) or not texts or not all(isinstance(t, str) for t in texts):
        return list(range(len(names)))
    mentioned = [i for i, name in enumerate(names) if any(name in text for text in texts)]
    # Patsy needs at least one name, even to say that the text has none.
    return mentioned or [0]


def t_test(
    fitted: FittedAnalysis,
    r_matrix: Hypothesis,
    cov_p: ArrayLike | None = None,
    use_t: bool | None = None,
) -> ContrastResults:
    """Test each constraint l separately, by z_l = d_l / sqrt(C_ll).

    See "Tests of coefficients" in docs/method.md.
    """
    matrix, null_value = _read_hypothesis(fitted, r_matrix)
    effect = matrix @ fitted.params
    se = np.sqrt(np.diag(combination_cov(fitted, matrix, cov_p=cov_p)))
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = (effect - null_value) / se
    df = fitted.cov_options.n_units - 1
    if use_t is None:
        use_t = fitted.use_t
    if use_t:
        return ContrastResults(t=statistic, effect=effect, sd=se, df_denom=df)
    return ContrastResults(
        statistic=statistic, distribution="norm", effect=effect, sd=se, df_denom=df
    )


def wald_test(
    fitted: FittedAnalysis,
    r_matrix: Hypothesis,
    *,
    cov_p: ArrayLike | None = None,
    invcov: ArrayLike | None = None,
    use_f: bool | None = None,
    df_constraints: int | None = None,
    scalar: bool | None = True,
) -> ContrastResults:
    """Test the constraints jointly, by referring W to chi-squared, or W / rank to F.

    See "Tests of coefficients" in docs/method.md.
    """
    matrix, null_value = _read_hypothesis(fitted, r_matrix)
    distance = matrix @ fitted.params - null_value
    if invcov is None:
        statistic, rank = _wald_statistic(distance, combination_cov(fitted, matrix, cov_p=cov_p))
    else:
        statistic = float(distance @ np.atleast_2d(invcov) @ distance)
        rank = len(distance)
    df = rank if df_constraints is None else df_constraints
    value: Any = np.array([[statistic]]) if scalar is False else np.float64(statistic)
    if use_f is None:
        use_f = fitted.use_t
    if use_f:
        return ContrastResults(F=value / df, df_num=df, df_denom=fitted.cov_options.n_units - 1)
    # Statsmodels keeps the degrees of freedom of chi-squared in df_denom.
    return ContrastResults(statistic=value, df_denom=df, distribution="chi2")


def _wald_statistic(distance: Array, cov: Array) -> tuple[float, int]:
    """Return W = d' C^- d and the rank of C, for the ``distance`` d and its ``cov`` C.

    W is NaN if some constraint has no variance.
    """
    if not (np.diag(cov) > 0).all():
        return np.nan, len(distance)
    statistic, rank = quadratic_form(distance, cov, _RANK_TOLERANCE)
    if rank < len(distance):
        warn(
            f"The covariance of the {len(distance)} constraints has rank {rank}: some repeat "
            "others, or there are too few clusters. The test uses that rank.",
            ValueWarning,
        )
    return statistic, rank


def wald_test_terms(
    fitted: FittedAnalysis,
    skip_single: bool,
    extra_constraints: list[tuple[str, Hypothesis]] | None,
    combine_terms: list[str] | None,
) -> WaldTestResults:
    """Test, for each term, that all of its coefficients are zero."""
    terms = _positions_by_term(fitted)
    tested = [
        (name, positions)
        for name, positions in terms.items()
        if len(positions) > 1 or not skip_single
    ]
    for text in combine_terms or []:
        matching = [positions for name, positions in terms.items() if text in name]
        if not matching:
            raise ValueError(
                f"No term contains {text!r}. The terms are {format_list(terms, _MOST_LISTED)}."
            )
        tested.append((text, np.concatenate(matching)))
    hypotheses: list[tuple[str, Hypothesis]] = [
        (name, unit_vectors(len(fitted.params), positions).T) for name, positions in tested
    ]
    hypotheses += extra_constraints or []

    tests = [wald_test(fitted, hypothesis) for _, hypothesis in hypotheses]
    table = pd.DataFrame(
        {
            "statistic": [float(test.statistic) for test in tests],
            "pvalue": [float(test.pvalue) for test in tests],
            "df_constraint": [test.df_num if fitted.use_t else test.df_denom for test in tests],
        },
        index=[name for name, _ in hypotheses],
    )
    if fitted.use_t:
        table["df_denom"] = fitted.cov_options.n_units - 1
    return WaldTestResults(None, "F" if fitted.use_t else "chi2", None, table=table)


def _positions_by_term(fitted: FittedAnalysis) -> dict[str, Array]:
    """Find each term's coefficients, over all levels of ``by``, all strata and all causes."""
    labels = fitted.layout.labels
    is_covariate = labels.stratum == NO_STRATUM
    terms: dict[str, Array] = {}

    def add_term(name: str, start: int, stop: int, among: Array) -> None:
        positions = np.flatnonzero(among & (labels.column >= start) & (labels.column < stop))
        if len(positions):
            # A time term may have the name of a covariate.
            terms[f"{name}_" if name in terms else name] = positions

    for term in fitted.spec.formula.terms:
        add_term(term.name, term.start, term.stop, among=is_covariate)
    for name, start, stop in fitted.spec.time.terms:
        add_term(name, start, stop, among=~is_covariate)
    return terms


def t_test_pairwise(
    fitted: FittedAnalysis,
    term_name: str,
    *,
    method: str | list[str],
    alpha: float,
    factor_labels: list[str] | None,
) -> MultiCompResult:
    """Test the difference between each pair of a factor's levels, adjusting for multiplicity."""
    levels, design_rows = _factor_coding(fitted.spec.formula, term_name)
    if factor_labels is not None and len(factor_labels) != len(levels):
        raise ValueError(
            f"factor_labels needs a label for each of {format_list(levels, _MOST_LISTED)}."
        )
    level_names = [format_value(level) for level in factor_labels or levels]
    pairs = dict(_pairwise_contrasts(fitted, level_names, design_rows))
    inestimable = [name for name, contrast in pairs.items() if contrast is None]
    if inestimable:
        warn(
            f"The data cannot compare {format_list(inestimable)}, so the table leaves them out.",
            AliasedColumnWarning,
        )
    names = [name for name, contrast in pairs.items() if contrast is not None]
    contrasts = np.array([pairs[name] for name in names])

    # Of the results that it is given, t_test_multi uses only their t_test.
    results = SimpleNamespace(t_test=partial(t_test, fitted))
    frame = t_test_multi(results, contrasts, method=method, alpha=alpha, contrast_names=names)
    return MultiCompResult(
        result_frame=frame,
        contrasts=contrasts,
        term=term_name,
        contrast_labels=names,
        term_encoding_matrix=design_rows,
    )


def _factor_coding(formula: Formula, term_name: str) -> FactorCoding:
    codings = {term.name: formula.coding(term) for term in formula.terms}
    coding = codings.get(term_name)
    if coding is None:
        factors = [name for name in codings if codings[name] is not None]
        raise ValueError(
            f"{term_name!r} is not a factor of the formula.{did_you_mean(term_name, factors)} It "
            f"has {format_list(factors, _MOST_LISTED) or 'none'}."
        )
    return coding


def _pairwise_contrasts(
    fitted: FittedAnalysis, level_names: list[str], design_rows: Array
) -> Iterator[tuple[str, Array | None]]:
    """Yield a name and a row of L for each pair of levels, within each cause and group.

    ``design_rows`` has the shape (levels, design columns). The row of L is None if the data cannot
    estimate that difference.
    """
    layout = fitted.layout
    labels = layout.labels
    is_covariate = labels.stratum == NO_STRATUM
    for cause, group in itertools.product(range(layout.n_causes), layout.groups):
        selected = is_covariate & (labels.cause == cause) & (labels.group == group.code)
        tags = fitted.spec.coefficient_tags(cause, group.code)
        for first, second in itertools.combinations(range(len(level_names)), 2):
            difference = design_rows[second] - design_rows[first]
            contrast = np.zeros(len(selected))
            contrast[selected] = difference[labels.column[selected]]
            # Estimability depends on the dropped columns too, which `params` does not have.
            full_contrast = np.kron(np.arange(layout.n_causes) == cause, difference)
            is_estimable = contrast.any() and group.is_estimable(full_contrast)
            name = with_tags(f"{level_names[second]}-{level_names[first]}", tags)
            yield name, contrast if is_estimable else None
