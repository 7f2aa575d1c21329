"""What a subject tells the contract suite about each of its steps, in its own `cases_<subject>.py`."""

import dataclasses
from collections.abc import Callable

from hyperspec.steps.registry import traits_of


@dataclasses.dataclass(frozen=True)
class Case:
    step: str
    make: Callable  # a small in-memory dataset with an uneven axis and two other dimensions
    arguments: dict = dataclasses.field(default_factory=dict)
    reversible: bool = True  # a descending axis gives the same result
    tolerance: float = 1e-5

    @property
    def traits(self):
        """What the step declares of this call. The suite holds it to that."""
        return traits_of({"use": self.step, **self.arguments})
