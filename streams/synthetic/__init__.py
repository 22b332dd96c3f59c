"""Seeded paths of systems whose parameters are known."""
