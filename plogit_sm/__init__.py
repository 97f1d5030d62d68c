"""Causal survival analysis by pooled logistic regression, without long data or the bootstrap."""

from . import datasets, exceptions, records
from ._data.splines import rcs, rqs
from ._progress import show_progress
from .bootstrap_curve import BootstrapCurve
from .curve import Curve
from .dose_response import DoseResponse
from .doubly_robust import DoublyRobustResults
from .imputation import ImputedResults, pool
from .model import PooledLogit, PooledMNLogit
from .results import PooledLogitResults
from .strategy import Strategy
from .tables import ForestTable, JournalTable, Subgroups
from .trial import TargetTrial, TargetTrialResults
from .weights import IPCW, IPTW

__version__ = "0.2.0"

__all__ = [
    "IPCW",
    "IPTW",
    "BootstrapCurve",
    "Curve",
    "DoseResponse",
    "DoublyRobustResults",
    "ForestTable",
    "ImputedResults",
    "JournalTable",
    "PooledLogit",
    "PooledLogitResults",
    "PooledMNLogit",
    "Strategy",
    "Subgroups",
    "TargetTrial",
    "TargetTrialResults",
    "datasets",
    "exceptions",
    "pool",
    "rcs",
    "records",
    "rqs",
    "show_progress",
]
