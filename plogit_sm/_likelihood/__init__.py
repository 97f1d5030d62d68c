"""The pooled logistic likelihood and its maximum, on plain arrays and without long data.

The mathematics, from one cell up:

- `links` has one cell's loss, with its gradient and Hessian in the linear predictor.
- `piece` has the unit of work: rows that share their steps and their time terms.
- `blocks_engine` and `interpolation_engine` each total a piece's cells without an event.
- `evaluation` adds the events, which gives the four sums by row and by step.
- `likelihood` turns those into the score and the information, by the chain rule.
- `block_arrow` solves with the information, by the Schur complement.
- `newton` finds the maximum, and `optimisers` offers statsmodels' other methods.
- `separation` and `residuals` examine a fit.

The set-up, which `_partitions/likelihood.py` runs in this order:

- `sample` has the input: rows with their covariates, follow-up and weights.
- `steps` decides which hazards are parameters.
- `assembly` cuts the rows into pieces, and centres and scales their columns with `conditioning`.
- `layout` records where each coefficient lies, and converts ``theta`` to ``params``.

See "The model" in docs/method.md.
"""
