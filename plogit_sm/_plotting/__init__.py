"""Draws arrays on matplotlib axes. Matplotlib is imported on first use, and its settings kept."""

from .canvas import Trace, panels, plan_names

__all__ = ["Trace", "panels", "plan_names"]
