"""Wald tests on the coefficients. They need only the covariance of what is tested."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)
from statsmodels.tools.sm_exceptions import ValueWarning

from .._design.messages import listing, suggestion, text, warn
from .._engine.arrays import Array
from .._inference.covariance import unit_vectors
from ..exceptions import AliasedColumnWarning
from .core import ResultsCore

_NO_VARIANCE = 1e-11


class Hypotheses(ResultsCore):
    def _constraint(self, r_matrix: Any) -> tuple[Array, Array]:
        """Read anything that statsmodels takes as ``R @ params = q``; return R and q."""
        names = self.model.data.xnames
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
                f"{listing(names, 12)}."
            ) from error
        matrix = np.zeros((len(parsed.coefs), len(names)))
        matrix[:, used] = parsed.coefs
        return matrix, parsed.constants.ravel()

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each linear hypothesis on its own, as statsmodels' ``t_test`` does.

        Examples
        --------
        >>> test = res.t_test("tumours[thiotepa=1] = tumours[thiotepa=0]")
        >>> round(float(test.pvalue), 2)
        0.74
        """
        matrix, null = self._constraint(r_matrix)
        effect = matrix @ self._params
        sd = np.sqrt(np.diag(self.cov_params(matrix, cov_p=cov_p)))
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = (effect - null) / sd
        common = {"effect": effect, "sd": sd, "df_denom": self.df_resid_inference}
        if self.use_t if use_t is None else use_t:
            return ContrastResults(t=statistic, **common)
        return ContrastResults(statistic=statistic, distribution="norm", **common)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool | None = True,
    ) -> Any:
        """Test linear hypotheses jointly, as statsmodels' ``wald_test`` does.

        Examples
        --------
        >>> test = res.wald_test("size[thiotepa=0] = 0, size[thiotepa=1] = 0")
        >>> test.df_denom
        2
        """
        matrix, null = self._constraint(r_matrix)
        distance = matrix @ self._params - null
        if invcov is None:
            statistic, rank = _quadratic_form(distance, self.cov_params(matrix, cov_p=cov_p))
        else:
            statistic, rank = float(distance @ np.atleast_2d(invcov) @ distance), len(distance)
        rank = rank if df_constraints is None else df_constraints
        value: Any = np.array([[statistic]]) if scalar is False else np.float64(statistic)
        if self.use_t if use_f is None else use_f:
            return ContrastResults(F=value / rank, df_denom=self.df_resid_inference, df_num=rank)
        return ContrastResults(statistic=value, df_denom=rank, distribution="chi2")

    def _terms(self) -> dict[str, Array]:
        """Map each term to its coefficients, over all levels of ``by`` and all causes."""
        spec, labels = self.model._spec, self.model._layout.labels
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
        self,
        skip_single: bool = False,
        extra_constraints: list[tuple[str, Any]] | None = None,
        combine_terms: list[str] | None = None,
        scalar: bool | None = True,
    ) -> Any:
        """Test each term, jointly over the levels of `by` and over causes.

        The arguments are statsmodels'. Disjoint time has no null worth testing, and is left out.

        Examples
        --------
        >>> res.wald_test_terms().table["df_constraint"].to_dict()
        {'tumours': 2, 'size': 2}
        """
        terms = self._terms()
        chosen = [(name, at) for name, at in terms.items() if len(at) > 1 or not skip_single]
        for part in combine_terms or []:
            matching = [at for name, at in terms.items() if part in name]
            if not matching:
                raise ValueError(f"No term contains {part!r}. The terms are {listing(terms, 12)}.")
            chosen.append((part, np.concatenate(matching)))
        constraints = [(name, unit_vectors(len(self._params), at).T) for name, at in chosen]
        constraints += extra_constraints or []
        tests = [self.wald_test(matrix) for _, matrix in constraints]
        table = pd.DataFrame(
            {
                "statistic": [float(test.statistic) for test in tests],
                "pvalue": [float(test.pvalue) for test in tests],
                "df_constraint": [test.df_num if self.use_t else test.df_denom for test in tests],
            },
            index=[name for name, _ in constraints],
        )
        if self.use_t:
            table["df_denom"] = self.df_resid_inference
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(
        self,
        term_name: str,
        method: str | list[str] = "hs",
        alpha: float = 0.05,
        factor_labels: list[str] | None = None,
    ) -> Any:
        """Compare each pair of a factor's levels, within each level of `by` and each cause.

        The arguments are statsmodels'. A pair that the data cannot compare is left out, with
        a warning.

        Examples
        --------
        >>> fit = PooledLogit.from_formula("months ~ C(size > 2)", data, status="event").fit()
        >>> fit.t_test_pairwise("C(size > 2)").result_frame.index.tolist()
        ['True-False']
        """
        formula = self.model._spec.formula
        factors = {term.name: formula.coding(term) for term in formula.terms}
        found = factors.get(term_name)
        if found is None:
            known = [name for name, coding in factors.items() if coding is not None]
            raise ValueError(
                f"{term_name!r} is not a factor of the formula.{suggestion(term_name, known)} It "
                f"has {listing(known, 12) or 'none'}."
            )
        levels, coding = found
        if factor_labels is not None and len(factor_labels) != len(levels):
            raise ValueError(f"factor_labels needs a label for each of {listing(levels, 12)}.")
        pairs = dict(self._pairs([text(level) for level in factor_labels or levels], coding))
        lost = [name for name, row in pairs.items() if row is None]
        if lost:
            warn(f"The data cannot compare {listing(lost)}; left out.", AliasedColumnWarning)
        names = [name for name in pairs if name not in lost]
        contrasts = np.array([pairs[name] for name in names])
        frame = t_test_multi(self, contrasts, method=method, alpha=alpha, contrast_names=names)
        return MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=names,
            term_encoding_matrix=coding,
        )

    def _pairs(self, levels: list[str], coding: Array) -> Iterator[tuple[str, Array | None]]:
        spec, layout = self.model._spec, self.model._layout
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
                yield name, row if row.any() and group.determines(whole) else None


def _quadratic_form(distance: Array, cov: Array) -> tuple[float, int]:
    """Return the Wald statistic and its rank; the scale of a covariate affects neither."""
    spread = np.sqrt(np.diag(cov))
    if not (spread > 0).all():
        return np.nan, len(distance)
    values, vectors = np.linalg.eigh(cov / np.outer(spread, spread))
    kept = values > _NO_VARIANCE * values[-1]
    if not kept.all():
        warn(
            f"The covariance of the {len(kept)} constraints has rank {kept.sum()}: some repeat "
            "others, or there are too few clusters. The test uses that rank.",
            ValueWarning,
        )
    return float((((distance / spread) @ vectors[:, kept]) ** 2 / values[kept]).sum()), int(
        kept.sum()
    )
