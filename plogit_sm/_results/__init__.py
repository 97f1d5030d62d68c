"""The parts of the results object."""
