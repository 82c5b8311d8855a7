"""A history with a designer's labels."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model import History, Variable
from ..model.history import MISSING
from ..model.printing import name_text


def label_column(quantity: Variable) -> Variable:
    """The observation that stands for a quantity's labels, under a name that nothing else has."""
    return Variable(f"\0label {quantity.name}", quantity.values)


@dataclass(frozen=True, eq=False)
class Examples:
    """`labels[name][t]` is the index of a quantity's value at step t + 1, or -1 where none was given."""

    history: History
    quantities: tuple[Variable, ...]
    labels: Mapping[str, np.ndarray]

    @staticmethod
    def unlabelled(history: History, quantities: Collection[Variable]) -> "Examples":
        return Examples(history, tuple(quantities), {q.name: np.full(len(history), MISSING) for q in quantities})

    def with_labels(self, more: Mapping[str, np.ndarray]) -> "Examples":
        labels = {name: np.maximum(column, more.get(name, MISSING)) for name, column in self.labels.items()}
        return Examples(self.history, self.quantities, labels)

    def steps(self, name: str) -> np.ndarray:
        return np.flatnonzero(self.labels[name] != MISSING)

    @cached_property
    def counts(self) -> dict[str, int]:
        return {name: len(self.steps(name)) for name in self.labels}

    @cached_property
    def labelled(self) -> np.ndarray:
        """Whether each step has any label."""
        return np.any([column != MISSING for column in self.labels.values()], axis=0)

    @cached_property
    def joint(self) -> History:
        """The history with a mostly empty column for each quantity."""
        columns = {label_column(q): self.labels[q.name] for q in self.quantities}
        return History(
            self.history.actions,
            (*self.history.observations, *columns),
            {**self.history.columns, **{variable.name: column for variable, column in columns.items()}},
            self.history.starts,
        )


@dataclass(frozen=True)
class Labelling:
    """How many labels each quantity got, at how many `steps` in all, and the rule that each was bound to.

    At `declined` steps the designer was asked, and could not label every quantity.
    """

    counts: Mapping[str, int]
    steps: int
    declined: int
    rules: Mapping[str, str]

    def __str__(self) -> str:
        declined = f" (at {self.declined} the designer could not see everything)" if self.declined else ""
        head = f"Bound by {sum(self.counts.values()):,} labels at {self.steps:,} steps{declined}:"
        return "\n".join([head, *(f"  {name_text(name)} = {rule}" for name, rule in self.rules.items())])
