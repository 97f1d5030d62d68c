"""Turns the user's columns, of any library and type, into clean arrays.

`frames` converts the data to pandas, and `file_quirks` undoes what Stata, SAS and SPSS leave in
them. `cleaning` then gives each column one of a few types, with help from `dates`, and a
`ColumnTable` (`table`) holds the results. `levels` and `column_types` make a column agree between
partitions, and between the fit and new data. `label_checks` looks for mistakes in text.
"""
