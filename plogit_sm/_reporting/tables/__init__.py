"""Printed tables.

Every table is a `PrintedTable` (in `printed_table`): columns of cells, each with its text and its
numbers. `formats` writes one as text, HTML, LaTeX or CSV, and the forest plot reads the same table.

- `coefficients` decides what the summary of a fit says, and `intervals` that of a curve.
- `journal` builds the tables for a paper, from the columns in `journal_columns`.
- `protocol` puts a trial's protocol into sentences, and `trial_summary` opens its summary.
- `summaries` joins tables and notes into the summary objects that statsmodels' users expect.
- `latex` escapes text for LaTeX.
"""
