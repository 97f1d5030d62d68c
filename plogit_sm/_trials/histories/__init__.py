"""Reads people's rows into treatment histories, with one entry for each person and period.

A trial reads each person's whole history before it chooses among the periods, because the previous
treatment, lags and washouts all look back. The modules come in this order:

1. `source` names the columns, among them those that the trial itself supplies.
2. `rows` applies ``subset``, and drops the empty rows that `padding` recognises.
3. `time_columns` and `calendar` turn times and dates into numbers, and `timeline` puts each
   person's rows in order and checks that they join up.
4. `outcomes` reads how each history ends.
5. `treatment` reads the treatment's levels and the treatment before the first row, and `spells`
   the spans of time in which the treatment is constant.
6. `cutting` cuts the spells into `periods`, by the nearest-boundary rule of `boundaries`.
7. `history` evaluates conditions and `history_terms`, such as ``lag(x)``, in every period.

`origin` reads what `records.person_periods` has said about a frame that it made.
docs/histories.md describes the same rules for users.
"""
