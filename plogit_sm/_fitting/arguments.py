"""The arguments that every model has, whether it is a pooled logistic model or a target trial."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.options import ModelOptions
from .._likelihood.links import LINKS
from .._messages.arguments import check_option
from .._types import Namespace, Subset
from .._weights.planning import WeightRequest

_ENGINES = ("auto", "interpolate", "blocks")


@dataclass(frozen=True)
class ModelArguments:
    """A model's arguments, apart from its data. Each kind of model adds more in a subclass.

    Attributes
    ----------
    formula : str
        It is empty for a model that is given arrays.
    subset : Subset
    options : ModelOptions
    namespace : Namespace
        The caller's variables, which formulas and conditions may read.
    """

    formula: str
    subset: Subset
    options: ModelOptions
    namespace: Namespace

    def check_link_and_engine(self) -> None:
        check_option("link", self.options.link, LINKS)
        check_option("engine", self.options.engine, _ENGINES)


def split_weights(weights: Any, n_rows: int) -> tuple[list[Any], list[WeightRequest]]:
    """Split the argument ``weights`` into the known weights, and the requests to estimate some."""
    factors = _weight_factors(weights, n_rows)
    known = [factor for factor in factors if not isinstance(factor, WeightRequest)]
    requests = [factor for factor in factors if isinstance(factor, WeightRequest)]
    return known, requests


def _weight_factors(weights: Any, n_rows: int) -> list[Any]:
    """List the weights to multiply. A list may be several weights, or the values of just one."""
    if weights is None:
        return []
    if isinstance(weights, tuple | list) and len(weights):
        has_names_or_requests = any(isinstance(item, str | WeightRequest) for item in weights)
        # A list with a sequence for each row is one matrix of weights, by row and interval.
        has_arrays = np.ndim(weights[0]) > 0 and len(weights) != n_rows
        if has_names_or_requests or has_arrays:
            return [item for item in weights if item is not None]
    return [weights]
