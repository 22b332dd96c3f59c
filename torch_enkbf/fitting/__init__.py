"""``fit``: reread the data, and follow the filters' advice until the model passes. See docs/fit.md."""
