"""What a subject tells the contract suite about each of its steps, in its own `cases_<subject>.py`."""

import dataclasses
from collections.abc import Callable


@dataclasses.dataclass(frozen=True)
class Case:
    step: str
    make: Callable  # a small in-memory dataset with an uneven axis and two other dimensions
    arguments: dict = dataclasses.field(default_factory=dict)
    learns: bool = False  # computes when called
    per_spectrum: bool = True  # each result depends on its own spectrum alone
    reversible: bool = True  # a descending axis gives the same result
    tolerance: float = 1e-5
