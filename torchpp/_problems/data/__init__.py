"""Operators that are a mean over data, which is read batch by batch."""
