"""Estimators of a mean risk under a plan, F(t), with its influence function.

Start with `interface`, which says what an estimator must do and how to add one. There are two:
`gcomputation`, and the doubly robust estimator in `aipw`. Both answer a query in these steps:

    Query         whose risk is wanted, under what plan                queries.py
    PersonTerms   each person's term in the mean, in one partition     mean_risk.py
    RiskTotals    the terms' weighted sum and its gradient             mean_risk.py
    MeanRisk      that sum over everyone, divided by their weight      mean_risk.py
    Covariances   the stacked sandwich of several mean risks           joint_covariance.py

In g-computation a person's term is their predicted risk (`PredictedRisks`). It is computed by:

    HazardModel   fitted coefficients, to be applied to any rows       hazard_model.py
    StratumRows   rows of one stratum, with their linear predictors    linear_predictors.py
    RiskCurves    those rows' risks, interpolated where that pays      curves.py
    ExactCurves   the equations: a risk and its derivatives            exact_curves.py

`refitting` serves the bootstrap, and `support` measures how much data stand behind a curve.
"""
