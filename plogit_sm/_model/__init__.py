"""From a model's arguments to its likelihood, and from there to a maximum."""
