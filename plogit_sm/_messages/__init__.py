"""What the package's errors, warnings and notes have in common.

`formatting` writes values, lists and counts of rows as text. `arguments` checks options and
keywords. `checks` issues warnings and notes, about all the people even if the data are partitioned.
"""
