"""Monotone games and inclusions in PyTorch."""
