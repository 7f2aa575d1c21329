"""Seeded simulations with a known truth, for demonstrations, tests and benchmarks.

It imports only `model`. Each module is one kind of measurement; start reading at `txm`.
"""

from hyperspec.simulate.txm import txm_stack

__all__ = ["txm_stack"]
