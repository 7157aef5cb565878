"""Groups of the families of matrix games."""

from experiments.game_families import (
    badly_scaled,
    blotto,
    cloned,
    low_rank,
    low_rank_with_noise,
    masked_cells,
    mostly_zero,
    small_integers,
    smooth_kernel,
    symmetric,
    uniform,
)

MANY_EQUILIBRIA = [blotto, cloned, low_rank, small_integers, mostly_zero]
ALL = [*MANY_EQUILIBRIA, uniform, symmetric, badly_scaled, low_rank_with_noise, smooth_kernel, masked_cells]
