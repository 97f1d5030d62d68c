"""Pickles the public objects as plain, versioned data, which later releases can go on reading.

A file names no private class, and holds no object of NumPy or pandas. Saving takes two steps, and
loading undoes them:

1. `schema` turns an object into nested dicts with fixed keys, using the tools in `records`.
2. `codec` turns the arrays and frames in those into built-in types. `references` does so for the
   functions that a formula names.

`saveable` ties these to pickle, and `files` writes the result safely. An earlier format is read by
rewriting it as the next one, in `format_1` and `format_2`. Format 4 only added keys to format 3,
and an attribute whose key is absent takes its default.
"""
