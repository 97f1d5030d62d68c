"""The likelihood, its two engines and Newton's method, on plain arrays."""
