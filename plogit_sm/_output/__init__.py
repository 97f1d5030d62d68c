"""Tables and plots. Matplotlib is imported on first use, and its settings kept."""
