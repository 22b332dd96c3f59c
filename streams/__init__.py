"""Sources of samples: synthetic paths, replayed files and live feeds."""

from streams.chunk import Chunk

__all__ = ["Chunk"]
