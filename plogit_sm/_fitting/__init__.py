"""A model's arguments to its coefficients, with their tests and summary."""
