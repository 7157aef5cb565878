"""Inclusions and games whose constraints are kept as rows with multipliers."""
