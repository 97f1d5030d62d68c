"""The weights of a target trial, which make uncensored clones represent censored ones.

They take the five steps that the package `_weights` describes. Their models are fitted before
cloning, on one row for each period of each person.

- `adherence` is the IPTW, for artificial censoring when a person deviates from a strategy.
- `loss` is the IPCW, for loss to follow-up.
- `period_models` has what those two share: the rows of their models, and their numerator.
- `clone_weights` turns either fitted model into each clone's weights and their cross-derivative.

See "A trial's weights" in docs/method.md.
"""
