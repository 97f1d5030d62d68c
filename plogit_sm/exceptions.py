"""The warnings and errors that are this package's own.

Separation and non-convergence use statsmodels' ``PerfectSeparationWarning`` and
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
    """The data were read in a way that you should check, such as a time of zero.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", DataWarning)
    """


class AliasedColumnWarning(CollinearityWarning):
    """Columns were dropped because time, strata and earlier columns already span them.

    Examples
    --------
    >>> issubclass(AliasedColumnWarning, UserWarning)
    True
    """


class ExtrapolationWarning(ModelWarning):
    """A curve reaches times or people about which the data say nothing.

    Examples
    --------
    >>> issubclass(ExtrapolationWarning, UserWarning)
    True
    """


class ExtremeWeightsWarning(ModelWarning):
    """A few estimated weights dominate the fit, which points to a lack of positivity.

    Examples
    --------
    >>> issubclass(ExtremeWeightsWarning, UserWarning)
    True
    """


class BootstrapWarning(ModelWarning):
    """Some bootstrap replicates failed, and the intervals rest on the others.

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
