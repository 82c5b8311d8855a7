"""What an agent did and saw."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .errors import MbufError
from .markup import listing, table
from .model import Model, choice_names
from .printing import value_text
from .variables import Variable

if TYPE_CHECKING:
    import pandas as pd

MISSING = -1


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """The paper's h: for each action and observation, the index of its value at every step.

    An observation may be missing (-1). `starts` holds the first step of each episode, counted from 0; every
    episode begins from the model's initial distribution.

    >>> len(History((), (Variable("o"),), {"o": [1, 0, 1]}))
    3
    """

    actions: tuple[Variable, ...]
    observations: tuple[Variable, ...]
    columns: Mapping[str, np.ndarray]
    starts: np.ndarray = field(default_factory=lambda: np.zeros(1, np.int64))

    def __post_init__(self) -> None:
        columns = {}
        for variable in (*self.actions, *self.observations):
            if variable.name not in self.columns:
                raise MbufError(f"the history has no column {variable.name}")
            column = np.asarray(self.columns[variable.name])
            lowest = 0 if variable in self.actions else MISSING
            if column.ndim != 1 or (column.size and column.dtype.kind not in "biu"):
                raise MbufError(f"the column {variable.name} must be a sequence of value indices")
            if column.size and not lowest <= column.min() <= column.max() < variable.size:
                step = int(np.argmax((column < lowest) | (column >= variable.size)))
                raise MbufError(f"step {step + 1}: {column[step]} is not the index of a value of {variable.name}")
            columns[variable.name] = column.astype(np.int8 if variable.size < 128 else np.int32)
            columns[variable.name].flags.writeable = False
        if len({len(column) for column in columns.values()}) > 1:
            raise MbufError("the columns of a history must be equally long")
        starts = np.union1d([0], self.starts).astype(np.int64)
        object.__setattr__(self, "actions", tuple(self.actions))
        object.__setattr__(self, "observations", tuple(self.observations))
        object.__setattr__(self, "columns", columns)
        object.__setattr__(self, "starts", starts[(starts >= 0) & (starts < max(len(self), 1))])

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def __repr__(self) -> str:
        return f"History({len(self)} steps in {len(self.starts)} episode(s) of {', '.join(self.columns)})"

    def _repr_html_(self) -> str:
        head = self[:10].to_frame()
        return listing(self) + table(list(head.columns), head.to_numpy(object).tolist())

    def __getitem__(self, steps: slice) -> "History":
        """Some of the steps. Those that were in different episodes still are."""
        if not isinstance(steps, slice):
            raise TypeError("a history takes only slices, such as history[:100]; for one step see `columns`")
        start, stop, stride = steps.indices(len(self))
        if stride == 1:
            starts = self.starts - start
        else:
            starts = np.diff(np.searchsorted(self.starts, np.arange(start, stop, stride), "right")).nonzero()[0] + 1
        return replace(self, columns={name: column[steps] for name, column in self.columns.items()}, starts=starts)

    def __reduce__(self) -> tuple[Any, ...]:
        return History, (self.actions, self.observations, self.columns, self.starts)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        return {v.name: v for v in self.actions + self.observations}

    @cached_property
    def incomplete(self) -> frozenset[str]:
        """The observations that are missing at some step."""
        return frozenset(name for name, column in self.columns.items() if len(column) and column.min() < 0)

    @cached_property
    def first_steps(self) -> np.ndarray:
        """Whether each step begins an episode."""
        first = np.zeros(len(self), bool)
        first[self.starts[: len(self)]] = True
        return first

    def lagged(self, name: str, lag: int) -> np.ndarray:
        """A column as it was `lag` steps earlier. Before an episode begins, a variable has its first value."""
        column = self.columns[name]
        for _ in range(lag):
            column = np.where(self.first_steps, 0, np.roll(column, 1))
        return column

    def aligned(self, model: Model) -> "History":
        """This history in terms of the variables of `model`, matched by name and value."""
        if (self.actions, self.observations) == (model.actions, model.observations):
            return self
        columns, shorter = {}, {name: short for short, name in choice_names(model).items() if name not in self.columns}
        for variable in model.actions + model.observations:
            if (name := shorter.get(variable.name, variable.name)) not in self.columns:
                raise MbufError(f"the history has no column {variable.name}; it has {', '.join(self.columns)}")
            own, column = self.variables[name], self.columns[name]
            translated = np.append(variable.indices(own.numbers), MISSING)[column]
            if (unknown := (translated < 0) & (column >= 0)).any():
                step = int(np.argmax(unknown))
                raise MbufError(f"step {step + 1}: {value_text(own.values[column[step]])} is not a value of {own.name}")
            columns[variable.name] = translated
        return History(model.actions, model.observations, columns, self.starts)

    def to_frame(self) -> "pd.DataFrame":
        """The values, one row a step, with an `episode` column if there are several."""
        import pandas as pd

        data = {n: np.array([*v.values, None], object)[self.columns[n]] for n, v in self.variables.items()}
        if len(self.starts) > 1:
            data = {"episode": self.first_steps.cumsum(), **data}
        return pd.DataFrame(data).infer_objects()


def joined(parts: Sequence[History], as_episodes: bool = True) -> History:
    """Histories of the same variables end to end: as separate episodes, or each continuing the one before."""
    offsets = np.cumsum([0, *map(len, parts)])
    starts = [part.starts[0 if as_episodes else 1 :] + offset for part, offset in zip(parts, offsets, strict=False)]
    columns = {name: np.concatenate([part.columns[name] for part in parts]) for name in parts[0].columns}
    return replace(parts[0], columns=columns, starts=np.concatenate(starts))
