"""Teaches patsy's stateful transforms the rows of every partition, as if they were one array."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .. import _across as across

_MOST_DISTINCT = 100_000
_Arguments = dict[str, Any]


def learn(transform: Any, args: tuple[Any, ...], keywords: _Arguments) -> None:
    kind = type(transform)
    if not across.partitioned() or kind.__module__.startswith(__package__):
        _memorise(transform, *args, **keywords)
        return
    teach = _TEACHERS.get(kind.__name__) if kind.__module__.startswith("patsy") else None
    if teach is None:
        raise ValueError(
            f"{kind.__name__} cannot learn from partitions. Use rcs(), rqs(), bs(), cr(), cc(), "
            "center() or standardize(), or make it a column first"
        )
    given = inspect.signature(transform.memorize_chunk).bind(*args, **keywords)
    given.apply_defaults()
    teach(transform, np.asarray(given.arguments.pop("x")), given.arguments)


def _memorise(transform: Any, *args: Any, **keywords: Any) -> None:
    transform.memorize_chunk(*args, **keywords)
    transform.memorize_finish()


def _sums(x: Any) -> tuple[Any, int]:
    columns = np.asarray(x, dtype=np.longdouble).reshape(len(x), *x.shape[1:] or [1])
    return across.total((columns.sum(axis=0), len(x)))


def _center(transform: Any, x: Any, _: _Arguments) -> None:
    transform._sum, transform._count = _sums(x)


def _standardize(transform: Any, x: Any, _: _Arguments) -> None:
    total, transform.current_n = _sums(x)
    transform.current_mean = total / transform.current_n
    transform.current_M2 = _sums((x - transform.current_mean) ** 2)[0]


def _range(x: Any) -> Any:
    return np.array([across.lowest(x), across.highest(x)]).ravel()


def _b_spline(transform: Any, x: Any, given: _Arguments) -> None:
    if given["knots"] is None and given["df"] is not None:
        inner = max(given["df"] - given["degree"] - bool(given["include_intercept"]), 0)
        shares = np.linspace(0, 1, inner + 2)[1:-1]
        given["knots"] = across.quantiles(x.ravel(), shares) if inner else []
    _memorise(transform, _range(x), **given)


def _cubic_spline(transform: Any, x: Any, given: _Arguments) -> None:
    """Patsy places these knots among the distinct values, and centres over all the rows."""
    values = _range(x)
    if given["knots"] is None:
        values = across.distinct(np.unique(x).tolist(), _MOST_DISTINCT)
        if values is None:
            raise ValueError(
                f"on partitions, cr() and cc() find knots among {_MOST_DISTINCT:,} distinct values "
                "at most. Give knots=, or use rcs()"
            )
    _memorise(transform, np.array(values), **given)
    if isinstance(given["constraints"], str):
        transform._constraints = None
        total, count = _sums(applied(transform, (x,), {}))
        transform._constraints = (total / count).astype(float)[None]


_TEACHERS: dict[str, Callable[[Any, Any, _Arguments], None]] = {
    "Center": _center,
    "Standardize": _standardize,
    "BS": _b_spline,
    "CR": _cubic_spline,
    "CC": _cubic_spline,
}


def applied(transform: Any, args: tuple[Any, ...], keywords: _Arguments) -> Any:
    """Apply a transform. Patsy's splines cannot take a partition without rows, so get a knot."""
    knots = getattr(transform, "_all_knots", None)
    x = args[0] if args else None
    if knots is not None and isinstance(x, pd.Series | np.ndarray) and not len(x):
        return transform.transform(knots[:1], *args[1:], **keywords)[:0]
    return transform.transform(*args, **keywords)
