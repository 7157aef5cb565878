"""Worked problems. Run one as `python -m experiments.examples.NAME`."""
