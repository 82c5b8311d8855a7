"""Probabilities in double precision, for a function that runs in float32.

The function means what it does in the caller's own type, since a threshold can fall otherwise in another. Where runs in
float64 differ from that only by rounding, their numbers are taken, as they keep what was typed: 1/3, or 1 - 1e-9.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyro
import torch

from ....tracing.diagrams import Diagram, Symbol, apply, leaf_at, leaves, paths_to_leaves, restricted
from ....tracing.enumeration import CannotEnumerate
from ....tracing.paths import Assignment, SinglePath
from .directed_search import packed
from .dtypes import in_type
from .runs import Allowance, Subject
from .traces import Run, Trace, are_alike, merged

# Chances that differ by this ratio are the same but for rounding, as are two a few steps of float32 apart.
_RATIO, _STEP = 1e-3, 2.0**-22
# Float32 tells apart all chances of this many decimals.
_SHORT_DECIMALS = 5


@contextlib.contextmanager
def _in_double() -> Iterator[None]:
    """It may fail, as with layers of float32. No parameter that it makes stays in Pyro's store."""
    store = pyro.get_param_store()
    known = set(store.keys())
    with in_type(torch.float64), contextlib.suppress(Exception, CannotEnumerate):
        yield
    for name in set(store.keys()) - known:
        del store[name]


def walked_again(subject: Subject, runs: list[Run], most: Allowance, is_concrete: bool) -> Trace:
    """The trace in float64 if it agrees on every path, and otherwise that of `runs`."""
    diagrams = {diagram for run in runs for diagram in run.chances.values()}
    rows = (row for diagram in diagrams for row in leaves(diagram))
    if torch.get_default_dtype() != torch.float64 and not all(map(_is_as_typed, rows)):
        with _in_double():
            double = merged(subject.walked(most, is_concrete))
            parts = {(key, diagram, run.guards[key]) for run in runs for key, diagram in run.parts()}
            if all(_agree(diagram, double.part(key), guard) for key, diagram, guard in parts):
                return double
    return merged(runs)


def _is_as_typed(row: tuple[float, ...]) -> bool:
    """Short decimals and even chances have lost nothing. A coin that is sure of heads may have."""
    is_short = all(math.isclose(p, round(p, _SHORT_DECIMALS)) for p in row)
    return row != (0, 1) and (is_short or len(set(row) - {0}) == 1)


def _agree(one: Diagram, other: Diagram, guard: Diagram) -> bool:
    return restricted(apply(_differ_by_rounding, restricted(one, guard), restricted(other, guard)), guard) is True


def _differ_by_rounding(single: Any, double: Any) -> bool:
    """A chance may be zero in one alone only as what a coin's chance leaves of 1."""
    if type(single) is not tuple or type(double) is not tuple:
        return single == double
    return are_alike(single, double) and all(
        math.isclose(p, q, rel_tol=_RATIO) or (abs(p - q) <= _STEP and (bool(p and q) or outcome == 0))
        for outcome, (p, q) in enumerate(zip(single, double, strict=True))
    )


def refined(subject: Subject, trace: Trace) -> Trace:
    """Each row of chances as one run in float64 gives it, if that has the same zeros."""
    if torch.get_default_dtype() == torch.float64:
        return trace
    rng, rows = np.random.default_rng(0), dict[tuple[Symbol, tuple], tuple]()
    ways = [way for tree in trace.chances.values() for way in paths_to_leaves(tree).values()]
    for given in packed(ways):
        assignment = Assignment(given, rng)
        with _in_double():
            for symbol, row in subject.run(SinglePath(assignment)).chances.items():
                single = leaf_at(trace.part(symbol), assignment)
                if are_alike(single, row) and list(map(bool, single)) == list(map(bool, row)):
                    rows[symbol, single] = row
    chances = {s: apply(lambda row, s=s: rows.get((s, row), row), tree) for s, tree in trace.chances.items()}  # type: ignore[misc]
    return Trace(chances, trace.values)
