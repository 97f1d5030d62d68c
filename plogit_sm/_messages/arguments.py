"""The parts that errors and warnings have in common."""

import inspect
import numbers
from collections.abc import Callable, Collection, Iterable
from functools import wraps
from typing import Any, TypeVar, cast

from .formatting import did_you_mean, format_list

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Keywords that people bring from other packages.
_MEANT = {
    **dict.fromkeys(["event", "event_col", "delta"], " The event goes in status=."),
    **dict.fromkeys(["cluster", "cluster_col", "groups"], " Clusters go in the model's groups=."),
}


def check_option(name: str, value: object, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(
            f"{name}={value!r} is not one of {format_list(options, 20)}.{did_you_mean(value, options)}"
        )


def check_keywords(where: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            hint = _MEANT.get(name) or did_you_mean(name, known)
            raise TypeError(f"{where} got an unknown keyword {name!r}.{hint}")


def suggesting_keywords(method: _Function) -> _Function:
    """Make a method of a class answer an unknown keyword with the one that was meant."""
    known = inspect.signature(method).parameters

    @wraps(method)
    def checked(owner: object, *args: object, **keywords: object) -> object:
        check_keywords(getattr(owner, "__name__", type(owner).__name__), keywords, known)
        return method(owner, *args, **keywords)

    return cast(_Function, checked)


def check_alpha(alpha: float) -> None:
    if not isinstance(alpha, numbers.Real) or not 0 < alpha < 1:
        raise ValueError(f"alpha={alpha!r} must lie between 0 and 1; use 0.05 for 95% limits.")
