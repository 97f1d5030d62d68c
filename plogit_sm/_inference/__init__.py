"""Covariances, estimated weights, g-computation, bands and the bootstrap, on arrays."""
