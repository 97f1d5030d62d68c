"""The warnings and errors that this package defines.

Separation and non-convergence are reported with statsmodels' ``PerfectSeparationWarning`` and
``ConvergenceWarning``. Bad input raises ``ValueError`` or ``TypeError``.
"""

from statsmodels.tools.sm_exceptions import CollinearityWarning, ModelWarning

__all__ = [
    "AliasedColumnWarning",
    "BootstrapWarning",
    "DataWarning",
    "ExtrapolationWarning",
    "ExtremeWeightsWarning",
    "NotEstimableError",
]


class DataWarning(ModelWarning):
    """Something in the data needs checking, such as a follow-up time of zero.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DataWarning)
    """


class AliasedColumnWarning(CollinearityWarning):
    """Columns were dropped because they are collinear with time, strata or earlier columns.

    Examples
    --------
    >>> issubclass(AliasedColumnWarning, UserWarning)
    True
    """


class ExtrapolationWarning(ModelWarning):
    """An estimate extrapolates to times or to people about which the data say nothing.

    Examples
    --------
    >>> issubclass(ExtrapolationWarning, UserWarning)
    True
    """


class ExtremeWeightsWarning(ModelWarning):
    """A few estimated weights dominate the fit, which suggests a violation of positivity.

    Examples
    --------
    >>> issubclass(ExtremeWeightsWarning, UserWarning)
    True
    """


class BootstrapWarning(ModelWarning):
    """Some bootstrap replicates failed, so the confidence intervals use only the others.

    Examples
    --------
    >>> issubclass(BootstrapWarning, UserWarning)
    True
    """


class NotEstimableError(ValueError):
    """A prediction depends on a coefficient that the data could not determine.

    Examples
    --------
    >>> issubclass(NotEstimableError, ValueError)
    True
    """
