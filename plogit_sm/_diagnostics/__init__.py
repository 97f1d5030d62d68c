"""Checks of an analysis: its warnings, covariate balance, residuals and observed risks.

A warning is a `Diagnostic`, which is raised once and then kept as a note under the results. The
modules here decide when to give one. They read a fit, a question or a trial, and change nothing.
"""
