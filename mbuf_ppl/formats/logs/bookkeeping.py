"""A log's last row of totals, and its columns that flag the last step of an episode."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ...model import Variable
from ...model.percepts import TERMINATED
from .cells import Column, folded

TRUNCATED = "truncated"


def require_no_totals(first: Column) -> None:
    """A spreadsheet's last row may add up the others, and say so in its `first` column."""
    is_alone = len(first.codes) > 1 and first.codes[-1] not in first.codes[:-1]
    if is_alone and folded(first.texts[first.codes[-1]]).rstrip(":") in ("total", "totals", "grand_total"):
        raise first.error(len(first.codes) - 1, "this looks like a row of totals, which is no step; delete it")


def end_flags(columns: Sequence[Column]) -> dict[str, Column]:
    """The Boolean columns that say, under Gymnasium's names, that a step was an episode's last. Empty is false."""
    named = {folded(column.name): column for column in columns if folded(column.name) in (TERMINATED, TRUNCATED)}
    filled = {name: replace(c, texts=[text or "false" for text in c.texts]) for name, c in named.items()}
    return {name: column for name, column in filled.items() if column.variable(may_be_missing=True).kind == "Boolean"}


def starts_after(flags: Iterable[Column]) -> np.ndarray:
    is_last = np.any([flag.indices(Variable(flag.name), may_be_missing=True) > 0 for flag in flags], axis=0)
    return np.flatnonzero(np.append(True, is_last[:-1]))
