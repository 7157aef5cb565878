"""Gambit's .nfg and .efg files, for two-player constant-sum games. Payoffs are player 1's, as written."""

from torchpp._files.gambit.efg import read_efg
from torchpp._files.gambit.nfg import read_nfg

__all__ = ["read_efg", "read_nfg"]
