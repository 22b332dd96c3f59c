"""Feeds that are still being written, one transport a module."""
