"""Variational inequalities whose constraints are rows, solved for the point and the multipliers together.

With w = (z, λ), the optimality conditions are one monotone map on a box:

    Φ(z, λ) = (F(z) + ∇c(z)ᵀλ, −c(z)),   0 ∈ Φ(w) + N(w),

where the box holds z's bounds, and λ ≥ 0 for each inequality. Vectors are `(batch, n + m)`, in float64.
"""
