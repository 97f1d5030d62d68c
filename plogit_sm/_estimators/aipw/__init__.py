"""The doubly robust estimator: augmented inverse probability weighting (AIPW).

    F(t) = sum_i omega_i (mu_i(t) + A_i(t) / p_i) / W

Here mu_i is the predicted risk of g-computation, and p_i the probability of the planned treatment.
The correction A_i is a weighted sum of person i's residuals if they took that treatment, and 0
otherwise. In the order in which to read them:

- `equations` has A_i(t) and its derivatives, for a small block of rows.
- `correction` sums those over many rows, and `interpolation` makes that quick.
- `terms` finds the people who followed the plan, divides by p_i, and adds mu_i.
- `estimator` implements the `Estimator` interface. Its warnings are in `_diagnostics/aipw.py`.

See "Doubly robust curves" in docs/method.md.
"""
