"""Checks the options and keywords of public methods, and suggests what was meant."""

import inspect
import numbers
from collections.abc import Callable, Collection, Iterable
from functools import wraps
from typing import Any, TypeVar, cast

from .formatting import did_you_mean, format_list

_Function = TypeVar("_Function", bound=Callable[..., Any])
# Hints for the keywords that people bring from other packages.
_KEYWORD_HINTS = {
    **dict.fromkeys(["event", "event_col", "delta"], " The event goes in status=."),
    **dict.fromkeys(["cluster", "cluster_col", "groups"], " Clusters go in the model's groups=."),
}
_TRIAL_EVENT_HINT = ' In a trial, the event goes on the left of the formula, as in "death ~ age".'
_HINTS_BY_CLASS = {
    "TargetTrial": dict.fromkeys(["status", "event", "event_col", "delta"], _TRIAL_EVENT_HINT)
}


def check_option(name: str, value: object, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(
            f"{name}={value!r} is not one of {format_list(options, most=20)}."
            f"{did_you_mean(value, options)}"
        )


def check_alpha(alpha: float) -> None:
    if not isinstance(alpha, numbers.Real) or not 0 < alpha < 1:
        raise ValueError(
            f"alpha={alpha!r} must lie between 0 and 1; use 0.05 for a 95% confidence interval."
        )


def check_keywords(where: str, given: Iterable[str], known: Collection[str]) -> None:
    """Refuse an unknown keyword. ``where`` names the class or the argument that received it."""
    unknown = [name for name in given if name not in known]
    if unknown:
        name = unknown[0]
        hints = _KEYWORD_HINTS | _HINTS_BY_CLASS.get(where, {})
        hint = hints.get(name) or did_you_mean(name, known)
        raise TypeError(f"{where} got an unknown keyword {name!r}.{hint}")


def suggesting_keywords(method: _Function) -> _Function:
    """Decorate a method, so that it answers an unknown keyword with the one that was meant."""
    known = inspect.signature(method).parameters

    @wraps(method)
    def checked(self_or_class: object, *args: object, **keywords: object) -> object:
        class_name = getattr(self_or_class, "__name__", type(self_or_class).__name__)
        check_keywords(class_name, keywords, known)
        return method(self_or_class, *args, **keywords)

    return cast(_Function, checked)
