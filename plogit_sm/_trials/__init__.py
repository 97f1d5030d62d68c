"""From people's rows to the clones of a target trial; docs/contributing.md has the steps."""
