"""Standard errors, confidence intervals, bands and tests, on arrays alone.

From scores to a covariance:

- `sandwich` has the bread, the meat and the stacked sandwich.
- `scores` multiplies each row's scores by the inverse bread, which gives its influence function.
- `influence` adds up influence functions within independent units, a batch at a time.
- `bias_reduction` and `unit_information` make Mancl and DeRouen's small-sample correction.
- `variances` has shortcuts to the diagonal of the sandwich, for models with many time terms.

From a covariance to what is reported:

- `estimates` holds values with their covariance, and gives their intervals, bands and tests.
- `bands` has critical values and Wald limits, and `mover` the limits of a contrast.
- `pooling` has Rubin's rules, and `quadratic_form` the statistic of Wald and score tests.
"""
