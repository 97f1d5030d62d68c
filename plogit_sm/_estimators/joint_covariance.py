"""The stacked sandwich of several mean risks.

Person i's influence function for a mean risk F(t) is

    IF_i(t) = omega_i (T_i(t) - F(t)) / W        (1) their own term in the mean
            + psi_i' b_theta + phi_i' b_alpha    (2) by way of the outcome model's coefficients
            + phi_i' J^-1 E_t                    (3) by way of a nuisance model's, directly

where b_theta = H^-1 G_t and b_alpha = J^-1 D' b_theta solve the bread. The covariance is the sum
over units u of IF_u(s) IF_u(t).

If the mean is over an external sample, part (1) belongs to that sample's units, which are
independent of the fit's. The two samples' covariances are then added.

See "The stacked sandwich" in docs/method.md.
"""

from collections.abc import Mapping
from itertools import chain, islice
from operator import attrgetter

import numpy as np

from .._arrays import Array
from .._inference.influence import InfluenceStream
from .._inference.sandwich import (
    Covariances,
    InfluenceProducts,
    Sandwich,
    solve_breads,
    sum_influence_products,
)
from .._inference.scores import StackedScores, scores_by_outcome_row
from .._likelihood.likelihood import RowInfluence, SampleLikelihood
from .._partitions.collection import InMemory, Partitions
from .._partitions.likelihood import TotalLikelihood
from .mean_risk import MeanRisk, PersonTerms
from .queries import Query

# One part of a mean's influence function, for every partition.
_Part = Partitions[list[RowInfluence]]


def joint_covariance(
    sandwich: Sandwich, means: Mapping[Query, MeanRisk], delta_derivatives: Array
) -> Covariances:
    """Return the covariance of a function f of mean risks, and their covariances with each other.

    It takes one pass, and one more before that if there are estimated weights. It frees the means'
    gradients, so it can be called only once for them.

    Parameters
    ----------
    sandwich : Sandwich
        The outcome model's, which gives the units and the small-sample factor.
    means : dict of MeanRisk
    delta_derivatives : (means, times)
        df / dF_a(t). Each row multiplies one mean's G_t before the bread is solved.

    Returns
    -------
    Covariances
        ``of_sum`` is that of f, by the delta method. ``pairwise`` is that of the means themselves.
        The derivatives are divided out of it, so it is 0 wherever one of them is.
    """
    n_times = delta_derivatives.shape[1]
    fit_stream = sandwich.scores.map(attrgetter("stream"))
    external_stream = _external_stream(list(means))

    on_fit = _influence_through_models(list(means.values()), delta_derivatives)
    on_external: list[list[_Part]] = [[] for _ in means]
    for number, (query, mean) in enumerate(means.items()):
        if query.external_sample is None:
            on_fit[number].append(_influence_of_terms(mean, delta_derivatives[number], fit_stream))
        else:
            assert external_stream is not None
            on_external[number].append(
                _influence_of_terms(mean, delta_derivatives[number], external_stream)
            )

    covariances = _sum_over_partitions(fit_stream, on_fit, n_times)
    of_sum = covariances.of_sum
    pairwise = covariances.pairwise
    of_sum *= sandwich.factor
    pairwise *= sandwich.factor
    if external_stream is not None:
        external = _sum_over_partitions(external_stream, on_external, n_times)
        of_sum += external.of_sum
        pairwise += external.pairwise

    divisors = np.where(delta_derivatives == 0, np.inf, delta_derivatives)
    return Covariances(of_sum, pairwise / (divisors * divisors[:, None]))


def _external_stream(queries: list[Query]) -> Partitions[InfluenceStream] | None:
    """Means that are estimated together have at most one external sample between them."""
    for query in queries:
        if query.external_sample is not None:
            return InMemory(InfluenceStream(query.external_sample.units, []))
    return None


def _influence_of_terms(
    mean: MeanRisk, derivative: Array, stream: Partitions[InfluenceStream]
) -> _Part:
    """Return part (1) of a mean's influence function, times df / dF."""
    assert mean.terms is not None
    return mean.terms.map(_centred_terms, stream, mean.term_scale(derivative), mean.centre)


def _centred_terms(
    terms: PersonTerms, stream: InfluenceStream, scale: Array, centre: Array
) -> list[RowInfluence]:
    return terms.influence(stream, scale, centre)


def _influence_through_models(means: list[MeanRisk], delta_derivatives: Array) -> list[list[_Part]]:
    """Return parts (2) and (3) of each mean's influence function, times df / dF."""
    sandwiches = []
    for mean in means:
        assert mean.sandwich is not None
        sandwiches.append(mean.sandwich)
    breads = solve_breads(
        (sandwich, mean.take_scaled_G(sandwich.point.layout.size, derivative))
        for mean, sandwich, derivative in zip(means, sandwiches, delta_derivatives, strict=True)
    )

    influences = []
    for mean, sandwich, bread, derivative in zip(
        means, sandwiches, breads, delta_derivatives, strict=True
    ):
        parts = [sandwich.scores.map(StackedScores.influence, bread)]
        for fit, gradient in mean.scaled_E(derivative):
            assert isinstance(fit.likelihood, TotalLikelihood)
            solution = fit.point.solve(gradient)
            parts.append(fit.likelihood.parts.map(_scores_times, fit.point.theta, solution))
        influences.append(parts)
    return influences


def _scores_times(likelihood: SampleLikelihood, alpha: Array, columns: Array) -> list[RowInfluence]:
    """Return phi_i' columns, for a nuisance model's scores phi_i at its coefficients alpha."""
    return scores_by_outcome_row(likelihood.at(alpha), columns)


def _sum_over_partitions(
    stream: Partitions[InfluenceStream], influences: list[list[_Part]], n_times: int
) -> Covariances:
    """Return the covariances, given the parts of each mean's influence function."""
    # Only an argument of its own is matched to each partition, so the lists are passed flat.
    n_parts = [len(parts) for parts in influences]
    total = stream.sum(_products_of_partition, n_parts, n_times, *chain.from_iterable(influences))
    return total.covariances()


def _products_of_partition(
    stream: InfluenceStream, n_parts: list[int], n_times: int, *parts: list[RowInfluence]
) -> InfluenceProducts:
    remaining = iter(parts)
    influences = [list(chain.from_iterable(islice(remaining, count))) for count in n_parts]
    return sum_influence_products(stream, influences, n_times)
