"""Emulates a target trial by the clone-censor-weight method.

`analysis.read_trial` goes from a data frame to the clones, and on to their models, in these steps:

1. Name the columns. `arguments` registers each column that the formulas and arguments will read.
2. Read the histories. `histories` turns each person's rows into periods of equal length, each with
   a treatment, a previous treatment and the values of any history terms.
3. Start the trials. In `eligibility`, each eligible period becomes the time zero of a person-trial.
4. Clone and censor. `cloning` copies each person-trial once for each strategy, and artificially
   censors the copy when its person deviates from that strategy. The result is a `clones.Trial`.
   `grace_periods` has the strategies that start treatment at a random time.
5. Weight. `weights` models the treatment and loss to follow-up in the periods, and gives each clone
   its inverse probability weights.
6. Model the outcome. `clone_cohort` makes one row of each clone, with the covariates of its time
   zero. From there on, a trial is fitted like any other pooled logistic model.

`reader` takes one partition of the people through steps 1 to 3, and `analysis` makes the sums over
everyone that are needed between the steps. `flow`, `description`, `risk_sets` and `audit` describe
the finished trial, and `trial_protocol` is the record that is kept of it. The warnings about its
design are in `_diagnostics`.

See "Target trials" in docs/method.md.
"""
