"""Linear algebra, the native loops, and the base of all state."""
