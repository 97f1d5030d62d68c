"""Turns a data frame into a checked `Cohort`. This is the only way that data enter a model.

The steps, in order:

1. A `DataSource` (`source`) wraps the frame. The formula, the status and the other arguments each
   register the columns that they need, and `conditions` applies any subset.
2. `missing` drops the incomplete rows, once, and the rest are cleaned into a `ColumnTable`.
3. `reading` reads the people, times and events, and places the rows on the grid of intervals.
4. `known_weights` adds the weights that the user supplied. The result is a `Cohort` (`cohort`).

Three subpackages serve those steps: `columns` cleans single columns, `expressions` evaluates the
code in formulas and conditions, and `follow_up` deals with people, time and events. `options` holds
a model's keywords, `splines` the spline bases that formulas may call, and `dependence` the tests
with which warnings find out that one column determines another.
"""
