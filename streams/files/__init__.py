"""Files on disk, one format a module."""
