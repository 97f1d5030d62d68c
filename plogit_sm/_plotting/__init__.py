"""Draws arrays on matplotlib axes. Matplotlib is imported on first use, and its settings kept."""

from .canvas import Trace, panels

__all__ = ["Trace", "panels"]
