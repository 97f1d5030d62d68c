"""A fit, plans and a population to a curve."""
