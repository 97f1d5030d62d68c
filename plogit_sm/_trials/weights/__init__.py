"""The weights of a target trial, which make uncensored clones represent censored ones.

They take the five steps that the package `_weights` describes. Their models are fitted before
cloning, on one row for each period of each person.

- `adherence` is the IPTW, for artificial censoring when a person deviates from a strategy.
- `loss` is the IPCW, for loss to follow-up.
- `period_models` has what those two share: the rows of their models, and their numerator.
- `clone_weights` turns either fitted model into each clone's weights and their cross-derivative.

The indices of a period
-----------------------
Suppose that person 0 has the periods 0 to 2, and person 1 the periods 2 and 3. Each has one clone,
which is followed to the end: clone 0 from period 1, and clone 1 from period 2. If a weight's model
is fitted on the periods that the clones follow, the indices are::

    person         0  0  0  .    1  1  .
    number         0  1  2  .    2  3  .
    position       0  1  2  .    3  4  .
    slot           0  1  2  3    4  5  6
    interval       .  0  1  .    0  1  .
    model row      .  0  1  .    2  3  .
    outcome row    .  0  0  .    1  1  .

- The *number* counts periods from the data's time 0. It gives the time in a weight's model.
- The *position* is the index among the `Periods`. A clone's ``start`` and ``stop`` are positions.
- The *slot* is the index in the running sums L of `clone_weights`. Each person has one more slot
  than periods, for the sum after their last. So a period's slot is its position plus its person.
- The *interval* k counts from a clone's time zero, and gives the time in the outcome model. A
  period that several clones follow has an interval in each.
- The *model row* is the index among the periods on which one weight's model is fitted.
- The *outcome row* of a model row is its person's first clone, to which its score is added.

Positions, slots and rows count within one partition.

See "A trial's weights" in docs/method.md.
"""
