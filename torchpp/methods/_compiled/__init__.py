"""The first step of `InteriorPoint` on small dense games on the CPU: the compiled kernel's pivots."""
