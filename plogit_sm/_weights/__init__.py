"""Inverse-probability weights that an analysis estimates for itself.

The life of a weight has five steps, with one class for each. A kind of weight subclasses all five.

1. The user writes a `WeightRequest`, which is an ``IPTW`` or an ``IPCW``.
2. Its columns are registered, which gives a `WeightBuilder`. That reads the rows, and sums what
   must be known of everyone, such as the levels of the treatment.
3. From those sums it makes a `WeightPlan`: the regressions to fit, and the rows to fit them on. The
   plan's `WeightModel` describes the weight from here on, for messages and summaries.
4. The regressions' design matrices are built, which gives `WeightRows`. These are what is saved.
5. The regressions are fitted, which gives `Weights`. These multiply the outcome's likelihood, and
   supply their cross-derivative D to the sandwich. The bootstrap repeats only this step.

Steps 1 to 3 are in `planning`, step 4 in `models`, and step 5 in `estimation` and `fitted`. The
kinds of weight are:

- IPTW at baseline, in `treatment`.
- IPCW, in `censoring`. Its values are in `censoring_weights`, and its D in `censoring_derivative`.
- A target trial's IPTW and IPCW, in the package `_trials.weights`.

See "Inverse probability weights" in docs/method.md.
"""
