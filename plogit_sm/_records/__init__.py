"""Turns dated records into person-periods, for `plogit_sm.records`.

`build.make_person_periods` takes these steps:

1. `request` checks the arguments. Each named column of the result has a rule from `rules`.
2. `people` reads who is in the study and when, and `tables` reads each table of records. They rely
   on `days` for dates, and on `ids` to tell whose a record is.
3. `events` finds each person's last day. Later records are ignored from here on.
4. The rules turn records into `day_values`, which can be looked up on any day. Dispensings go
   through `supply`, and measurements through `measurements`. `labels` has the levels of both.
5. `spells` cuts follow-up into periods, by the nearest-boundary rule that trials use.
6. `frame` makes a row for each period, and looks up its covariates.

A *day* is a whole number of days since 1970-01-01, and a *person* is a position among the people.
See "From dated records to periods" in docs/method.md.
"""
