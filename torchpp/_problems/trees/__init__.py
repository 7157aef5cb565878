"""Zero-sum game trees in sequence form."""
