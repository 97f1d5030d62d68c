"""Who is followed, for how long, and how their follow-up ends.

`people` links the rows of each person, `durations` reads their times, and `status` reads their
events. `grid` cuts time into intervals. `placement` chooses that grid from everyone's times, and
says in which intervals each row is at risk.
"""
