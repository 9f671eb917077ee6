"""The bank employee table, a simulated stand-in for it, and Fan and Zhang's simulation designs."""

from ._bank import load_bank
from ._simulate import simulate, simulate_bank

__all__ = ["load_bank", "simulate", "simulate_bank"]
