"""Choosing an exact engine for each independent component of a model."""

import math
from functools import lru_cache

import numpy as np

from ..model import LimitError, Model, limits
from ..model.expressions import Sparse
from .components import Component, split
from .elimination import ordering
from .engine import Engine
from .factored import FactoredEngine
from .flat import FlatEngine, moving_factors

_OBVIOUSLY_FLAT = 2**12
_FLAT_ENTRIES = 2**19
# What it costs to start a bucket from Python, in multiplications.
_BUCKET_OVERHEAD = 4000
# Both engines hold the joint of all states densely, though in a simulator's world nearly all of it is impossible.
_WITH_SPARSE_TABLES = 2**17
_ADVICE = "estimate with mbuf_ppl.particle_filter, or --particles on the command line"


def engine_for(component: Component) -> Engine:
    """The engine that does less work a step, among those that fit."""
    _require_room(component, component.size)
    moving = moving_factors(component)
    edges = component.size * math.prod(f.branching for f in moving)
    entries = edges * math.prod(component.radix(ref) for ref in component.known(moving))
    if edges <= _OBVIOUSLY_FLAT and entries <= _FLAT_ENTRIES:
        return FlatEngine(component)
    buckets = ordering.greedy_buckets(component)
    if ordering.largest_table(component, buckets) > limits.TABLE_ENTRIES and entries <= limits.TRANSITIONS:
        return FlatEngine(component)
    if entries <= _FLAT_ENTRIES and edges <= ordering.work(component, buckets) + _BUCKET_OVERHEAD * len(buckets):
        return FlatEngine(component)
    _require_room(component, ordering.widest(component, buckets))
    limits.require(
        ordering.largest_table(component, buckets), limits.TABLE_ENTRIES, "entries in one table of a step", _ADVICE
    )
    return FactoredEngine(component, buckets)


def _require_room(component: Component, size: int) -> None:
    if size > limits.JOINT_STATES:
        bits = math.log2(size)
        memory = f"{2 ** (bits - 25):,.0f} GB" if bits < 60 else f"2^{bits - 25:.0f} GB"
        raise LimitError(
            f"exact inference over {len(component.hidden)} coupled hidden variables needs vectors of "
            f"2^{bits:.4g} numbers ({memory} in all), and the limit is 2^{np.log2(limits.JOINT_STATES):.0f}; {_ADVICE}"
        )


@lru_cache(maxsize=4)
def compiled(model: Model, incomplete: frozenset[str], together: tuple[tuple[str, ...], ...] = ()) -> list[Engine]:
    components = split(model, incomplete, together)
    for component in components:
        if any(isinstance(model.rules[factor.variable.name], Sparse) for factor in component.factors):
            limits.require(
                component.size, _WITH_SPARSE_TABLES, "joint states, for exact inference on sparse tables", _ADVICE
            )
    return [engine_for(component) for component in components]
