"""The interface between the estimands and the estimators.

Every estimand (a risk, a contrast, an RMST, a table) is a function of mean risks. An `Estimator`
need only estimate a mean risk that has the form

    F(t) = sum_i w_i T_i(t) / W,    W = sum_i w_i,

where T_i(t) is person i's term. It is their predicted risk in g-computation, and that plus a
correction in the doubly robust estimator. The estimator also supplies the parts of the influence
function,

    IF_i(t) = w_i (T_i(t) - F(t)) / W  +  psi_i' b_theta + phi_i' b_alpha  +  phi_i' J^-1 E_t.

The first part comes from `PersonTerms.influence`. The second is found from the gradient G_t in the
outcome model's coefficients, `RiskTotals.gradient`. The third is found from the gradient E_t in any
other model's coefficients, `RiskTotals.weight_gradients`.
See "The stacked sandwich" in docs/method.md.

The order of calls
------------------
1. `question_warnings` is called once, when a question is asked. It may refuse the question.
2. `person_terms` is called for each `Query`. One pass over the data then adds up every
   `PersonTerms.totals`, along with some counts of the `informants`.
3. `mean_risk` turns each query's totals into a `MeanRisk`.
4. `joint_covariance` makes another pass, which calls every `PersonTerms.influence`.

Contrasts, bands, tables, quantiles and pooling then need nothing more from the estimator.

Adding an estimator
-------------------
1. Add a module (or a folder, like `aipw`) here, with two classes. One implements `Estimator`, and
   holds the fitted models. The other implements `PersonTerms`, for the people of one partition.
   `gcomputation` has the simplest such pair.
2. Put its warnings and refusals in a module of `_diagnostics`, like `_diagnostics/aipw.py`.
3. Add a public results class that inherits `EstimandMethods` and returns the estimator from its
   ``_estimators`` property, as `DoublyRobustResults` does.
4. Test its standard errors against the brute-force stack of tests/stack.py.

For example, an iterated-conditional-expectation g-formula would go like this:

- It fits its sequence of regressions in `person_terms`, since they depend on the plan and the time.
  T_i(t) is the prediction of the last one fitted, and the terms' sum goes in ``predicted``.
- It has no use for the outcome model, so ``gradient`` stays empty. It still gives ``fitted``'s
  sandwich to `MeanRisk.with_models`, which then adds nothing.
- Its regressions go in `MeanRisk.weight_fits`. The total derivative of sum_i w_i T_i(t) in each
  one's coefficients, through the regressions fitted after it, goes in ``weight_gradients``. That
  needs the regressions to have the outcome model's rows. If they do not, `PersonTerms.influence`
  can return their part of the influence function itself, beside the first part.
- It makes its `MeanRisk` directly, since `MeanRisk.from_totals` assumes that ``predicted`` never
  falls over time.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Protocol

from .._arrays import Array
from .._diagnostics.question_facts import QuestionFacts, Selector
from .._fitting.fitted import FittedAnalysis
from .._messages.checks import Diagnostic
from .._partitions.collection import Partitions
from .mean_risk import MeanRisk, PersonTerms, RiskTotals
from .queries import Query, QueryRows
from .support import InformativeRows

# Computes one bootstrap replicate. Its arguments are the number of times that each fitted row
# counts, each query with its reweighted people, and the times. It returns a mean for each query,
# and raises `FailedReplicate` if it cannot. It is sent to workers, so must hold no data frame.
Resampler = Callable[[Array, list[tuple[Query, QueryRows]], Array], list[MeanRisk]]


class Estimator(Protocol):
    """A way to estimate the mean risk of a population under a plan."""

    # Estimation

    @property
    def fitted(self) -> FittedAnalysis:
        """The outcome model's fit. It defines the people, their units, the strata and the grid."""

    def person_terms(self, query: Query, times: Array) -> Partitions[PersonTerms]:
        """Return the terms T_i of the query's people, at ascending ``times``.

        This is usually ``query.people.map(function, ...)``. The function and its arguments may be
        sent to Dask workers, so they must not hold the analysis or a data frame.
        """

    def mean_risk(
        self, query: Query, times: Array, terms: Partitions[PersonTerms], totals: RiskTotals
    ) -> MeanRisk:
        """Make the mean from the ``totals`` of the ``terms`` over everyone.

        The mean must also say where its influence function comes from: see `MeanRisk.with_models`.
        """

    def resampler(self, queries: list[Query]) -> Resampler:
        """Return a function that refits every model and answers these queries again."""

    @property
    def identity(self) -> tuple[object, ...]:
        """Objects that only copies of this estimator share. Only their curves can be combined."""

    # What to tell the user

    @property
    def parametric(self) -> bool:
        """Whether the curves depend on the data only through the outcome model.

        If so, effects can vary only as that model lets them. If not, a curve needs people who
        follow its plan, and by default it ends when the last of its `informants` has left.
        """

    @property
    def standard_error_note(self) -> str:
        """What else the standard errors allow for, to follow the words "stacked sandwich"."""

    def informants(self, query: Query) -> tuple[Hashable, Partitions[InformativeRows]]:
        """Return a key, and the fitted rows whose events bear on a query.

        Their events and weights say where the data are sparse, and cap a band's effective sample
        size. Queries with equal keys must have the same rows, which are then counted only once.
        """

    def question_warnings(self, facts: QuestionFacts) -> Iterable[Diagnostic]:
        """Return the notes and warnings for a question, or raise if it cannot be answered."""

    def selector_warnings(self, facts: QuestionFacts, selector: Selector) -> Iterable[Diagnostic]:
        """Do the same for one more way of selecting people, such as a column of subgroups."""
