"""Plots. Matplotlib is imported only when something is drawn, and its settings are left alone.

`style` chooses colours and line styles, and `axes` makes figures and labels them. `curves`,
`forest`, `model_checks` and `weights` each draw one family of plots, and `at_risk` writes the
numbers at risk beneath a time axis.
"""
