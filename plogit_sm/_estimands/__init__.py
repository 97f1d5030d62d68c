"""From a fitted model and a user's question to a curve or a table.

A call such as ``results.risk_difference("treat")`` starts in `_estimand_methods`, and takes
four steps:

1. `plans` reads the arguments as plans, here ``{"treat": 1}`` and ``{"treat": 0}``.
2. `questions.pose_question` finds the `Population` to average over, and sets its columns as each
   plan says. It returns a `Question`, which has an `Estimand` for each plan: here, its mean risk
   F(t). No risk has been computed yet.
3. `algebra` combines those estimands, here into the difference F_1(t) - F_0(t). An `Estimand` knows
   its estimator, and its value and its gradient as functions of the mean risks.
4. `estimation.estimate_curve` chooses the times (`times`), has the estimator compute the mean
   risks, and applies the delta method (`joint_estimates`). The covariance is the stacked sandwich
   of `_estimators.joint_covariance`. It returns the `CurveValues`, the numbers and labels that the
   public `Curve` prints and plots.

The warnings lie to one side, in `_diagnostics`, and change no estimate. Step 2 calls the
estimator's `question_warnings`, and step 4 calls `curve_warnings`.

With multiple imputation, steps 2 to 4 are taken for the fit of each imputed data set, and the
results are pooled. So many functions take a list with an item for each fit. For ordinary results
it is a list of one.

The other modules build on those steps. `risk_table`, `subgroups` and `doses` estimate several
estimands at the same times, and `followers` counts people for them. `quantiles` inverts a curve,
`arithmetic` combines two curves, and `bootstrap` resamples one. `predict` gives each person's own
risk in place of a mean.
"""
