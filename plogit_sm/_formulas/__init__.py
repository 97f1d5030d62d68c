"""Turns a cohort's columns into the covariates x_i and the time terms s_k of a regression.

`regression` reads a model's right-hand side. `learning` then fixes its knots, levels and coding
from everyone's rows, as a `ModelSpec`. That has a `Formula` of `Factor` objects for the covariates,
a `TimeModel`, and the `Strata`.
"""
