"""`AugmentedLagrangian`, for a free player against one who can answer in closed form."""
