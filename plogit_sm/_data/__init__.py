"""A data frame to a checked cohort: the only way that data enter."""
