"""From a user's data to clean arrays: columns, formulas, the time grid, and every check."""
