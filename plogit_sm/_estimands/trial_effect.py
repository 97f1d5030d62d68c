"""The effect with which a trial's summary opens: each arm's risk at the end of follow-up."""

import warnings

import numpy as np
from statsmodels.tools.sm_exceptions import ModelWarning

from .._estimators.interface import Estimator
from .questions import pose_question
from .risk_table import RiskTableEstimates, estimate_risk_table
from .times import common_steps


def estimate_trial_effect(estimator: Estimator) -> list[RiskTableEstimates]:
    """Compare each arm with the first, for each cause, at the last time that all of them reach."""
    analysis = estimator.fitted.analysis.require_data("The effect")
    arms = analysis.arms
    assert arms is not None
    plans = [{arms.column: level} for level in arms.levels]
    effects = []
    # Nobody asked for this estimate, so its warnings are given only as the notes beneath it.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelWarning)
        for cause in analysis.spec.causes or [None]:
            question = pose_question(
                estimator, "risk", list(plans), subset=None, data=None, cause=cause
            )
            last_time = common_steps([list(question.estimands)], [np.inf])[-1]
            effects.append(estimate_risk_table([question], last_time, reference=0, unit=1))
    return effects
