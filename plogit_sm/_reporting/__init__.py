"""All printed tables and all plots.

`options` reads the arguments that tables and plots share: labels, colours and the unit of time.
`interval_methods` holds what `Curve` and `DoseResponse` have in common.
"""
