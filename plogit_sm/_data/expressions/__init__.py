"""Evaluates the user's code on columns: the factors of a formula, a status, a subset or a rule.

We evaluate such code ourselves, and not through patsy, in order to know exactly which columns it
reads, to let a column share its name with a function, and to keep a state that can be saved.

`terms` splits a formula into pieces of code, and each becomes an `Expression` (`expression`). For
that, `syntax` parses the code, `namespace` decides what each name in it means, and `runtime` runs
it. `rules` calls a function that the user gave in place of code. `rowwise` tests whether code of
either kind reads other rows than the one for which it gives a value.
"""
