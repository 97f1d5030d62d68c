"""The interface between the estimands and the estimators.

Every estimand (a risk, a contrast, an RMST, a table) is a function of mean risks. An `Estimator`
need only estimate a mean risk that has the form

    F(t) = sum_i omega_i T_i(t) / W,    W = sum_i omega_i,

where T_i(t) is person i's term. It is their predicted risk in g-computation, and that plus a
correction in the doubly robust estimator. The estimator also supplies the parts of the influence
function,

    IF_i(t) = omega_i (T_i(t) - F(t)) / W  +  psi_i' b_theta + phi_i' b_alpha  +  phi_i' J^-1 E_t.

The first part comes from `PersonTerms.influence`. The other two are found from the gradients of the
sum of omega_i T_i(t), which must not be divided by W. `RiskTotals.outcome_gradient` is that in the
outcome model's coefficients, and gives G_t. `RiskTotals.nuisance_gradients` are those in any other
model's, and give E_t. See "The stacked sandwich" in docs/method.md.

The order of calls
------------------
1. `question_warnings` is called once, when a question is asked. It may refuse the question.
2. `person_terms` is called for each `Query`. One pass over the data then adds up every
   `PersonTerms.totals`, along with some counts of the `informants`.
3. `mean_risk` turns each query's totals into a `MeanRisk`.
4. `joint_covariance` makes another pass, which calls every `PersonTerms.influence`.

Contrasts, bands, tables and quantiles then need nothing more from the estimator. The bootstrap
calls `resampler`, and `pool` compares the `description` and the `identity` of its items.

Adding an estimator
-------------------
1. Add a module (or a folder, like `aipw`) here, with two classes. One implements `Estimator`, and
   holds the fitted models. The other implements `PersonTerms`, for the people of one partition.
   `gcomputation` has the simplest such pair.
2. Put its warnings and refusals in a module of `_diagnostics`, like `_diagnostics/aipw.py`.
3. Add a public results class that inherits `EstimandMethods` and returns the estimator from its
   ``_estimators`` property, as `DoublyRobustResults` does. Export it from `plogit_sm`.
4. Add a method that makes those results, like `PooledLogitResults.doubly_robust`.
5. For `pool`, add the class to `FitResults`, `_check_types` and `ImputedResults._title`, which are
   all in imputation.py.
6. For saving, have the class inherit `Saveable`, and give it a record in `_saving/schema.py`.
7. Test its standard errors against the brute-force stack of tests/stack.py.

What the interface lacks
------------------------
It suits an estimator that builds on the outcome model's hazards. An iterated-conditional-
expectation g-formula would go in the same places, with its last prediction as T_i(t). But it would
first need these things:

- A fitter. `MeanRisk.nuisance_fits` must be fits of this package's likelihood, whose response is a
  cause and cannot be a fraction.
- Histories. `QueryRows` has only one row of covariates for each person, and a `Query` cannot
  describe a sustained strategy. The estimator would have to hold the histories itself.
- A place for its regressions' influence. `PersonTerms.influence` could add it, but only by refusing
  ``data=``, under which that method's values belong to the external sample's units.
- A way to do without the outcome model. `fitted` is required, and sets the default times, the notes
  and the small-sample factor. ``cov_type="bias_reduced"`` corrects only that model's scores.
- Its own way to make a `MeanRisk`, since `MeanRisk.from_totals` needs a `HazardModel` and assumes
  that ``predicted`` never falls over time.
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
        sent to Dask workers, so they must not hold the analysis or a data frame. The function
        sees only one partition of the query's people, so any model must be fitted before it.

        The estimator must honour each of these demands of a `Query`, or refuse it:

        - ``cause``: T_i is the risk of that cause alone.
        - ``time_lost``: T_i is the area under the risk. Otherwise the RMST is silently wrong.
        - ``needs_fit_without_iptw``: the outcome model must be fitted again without its IPTW.
        - ``external_sample``: the people are not the fitted ones, and have no outcomes.
        - ``needs_log_survival``: a small survival keeps its digits. This affects only precision.

        The plan is already applied to `QueryRows.design`. The natural course, in which people keep
        their own treatment, is the plan whose `QueryRows.planned_values` is empty.

        The estimator may ignore ``constants`` and ``has_separate_events``. They are read elsewhere,
        to cap a band's effective sample size and to warn about a trial's arms.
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
    def description(self) -> str:
        """Names the method and its models. `pool` refuses items whose descriptions differ."""

    @property
    def needs_followers(self) -> bool:
        """Whether a curve needs people who follow its plan.

        If so, by default it ends when the last of its `informants` has left. If not, it depends on
        the data only through the outcome model, and effects can vary only as that model lets them.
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
