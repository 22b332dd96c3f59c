"""Many sources at once: `run` finds the work, `fitting` does it, and `record` keeps it for `pooling` and `table`."""
