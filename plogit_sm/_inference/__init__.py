"""Influence functions, covariances and limits, on arrays alone."""
