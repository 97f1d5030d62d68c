"""Formulas and time models: what a cohort's columns become in a regression."""
