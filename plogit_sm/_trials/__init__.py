"""A trial's histories: each person's periods, and the clones that follow them."""
