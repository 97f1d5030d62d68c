"""Leads from a model's arguments to its coefficients and their tests.

Reading the data gives an `Analysis`: the outcome's model and any weight models, with the rows of
each partition as `AnalysisRows`. Maximising its likelihood gives a `FittedAnalysis`, from which the
covariance, the tests and every curve follow.

`reading` has the arguments and the steps from them to the rows. `models` then sets up the
regressions. The other modules hold an analysis, its fit, and what is computed from those.
"""
