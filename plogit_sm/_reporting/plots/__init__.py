"""Plots. Matplotlib is imported only when something is drawn, and its settings are left alone.

`style` chooses colours and line styles. `axes` makes and labels figures, and `plotted_curve`
draws one curve on them.

`curves`, `risk_panels`, `forest`, `flow_chart`, `model_checks` and `weights` each draw one family
of plots, and `at_risk` writes the numbers at risk beneath a time axis.
"""
