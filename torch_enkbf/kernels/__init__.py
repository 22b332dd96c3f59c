"""Compiled CPU loops. Each that touches the data has a plain-torch twin, for autograd and other devices."""
