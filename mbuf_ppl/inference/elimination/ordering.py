"""An order of elimination for one step of a large component, as a list of buckets (after Dechter, 1999).

An axis is a `Ref`: lag 1 for a hidden variable's old value, lag 0 for its new one. A bucket multiplies some factors
into the belief, adds the axes of their variables, and sums out the old axes that no later factor reads. Unlike
Dechter's, every bucket passes its result to the next, and one may sum out several variables or none.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...model.expressions import Ref
from ...model.factors import Factor
from ..components import Component
from .sum_product import volume

_SMALL_TABLE = 2**12


@dataclass(frozen=True)
class Bucket:
    """`inputs` and `outputs` are the belief's axes before and after.

    A variable that only copies another takes over its axis at no cost: `aliases` maps the old name to the new,
    and `inputs` already bears the new names.
    """

    factors: tuple[Factor, ...]
    inputs: tuple[Ref, ...]
    outputs: tuple[Ref, ...]
    aliases: dict[Ref, Ref]

    @property
    def summed(self) -> list[Ref]:
        return [axis for axis in self.inputs if axis not in self.outputs]


def scope(factor: Factor, aliases: dict[Ref, Ref]) -> list[Ref]:
    """The axes of a factor's table: its parents, then its variable."""
    return [aliases.get(parent, parent) for parent in factor.parents] + [Ref(factor.variable.name)]


def table_axes(
    component: Component, factors: "list[Factor] | tuple[Factor, ...]", aliases: dict[Ref, Ref]
) -> dict[Ref, int]:
    """The hidden axes and the columns of the product of `factors`, with their sizes.

    An observation that is hidden has both: the column that says what was seen is given the lag -1.
    """
    axes = {}
    for factor in factors:
        for ref in scope(factor, aliases):
            axes[ref] = component.sizes.get(ref.name) or component.radix(ref)
        name = factor.variable.name
        if name in component.sizes and name in component.incomplete:
            axes[Ref(name, -1)] = component.radix(Ref(name))
    return axes


def _copies(component: Component) -> dict[Ref, Ref]:
    aliases: dict[Ref, Ref] = {}
    for factor in component.factors:
        if factor.variable.name in component.model.state_names and len(factor.parents) == 1:
            source, size = factor.parents[0], factor.variable.size
            same = factor.sizes == (size,) and np.array_equal(factor.values, np.arange(size))
            if same and source.lag and source.name in component.sizes and source not in aliases:
                aliases[source] = Ref(factor.variable.name)
    return aliases


def greedy_buckets(component: Component) -> list[Bucket]:
    """Greedily take the factor that leaves the smallest belief, and fuse buckets while that saves work."""
    aliases = _copies(component)
    todo = [factor for factor in component.factors if Ref(factor.variable.name) not in aliases.values()]
    reads = {f: {axis for axis in scope(f, aliases)[:-1] if axis.name in component.sizes} for f in todo}
    axes = tuple(aliases.get(Ref(name, 1), Ref(name, 1)) for name in component.sizes)

    def after(factor: Factor) -> tuple[Ref, ...]:
        needed = set().union(*(reads[other] for other in todo if other is not factor))
        new = (Ref(factor.variable.name),) if factor.variable.name in component.sizes else ()
        return new + tuple(axis for axis in axes if not axis.lag or axis in needed)

    def rank(factor: Factor) -> tuple[int, int]:
        # Among equals, prefer old axes that few factors still need, and then those that lead the layout.
        waiting = sum(
            axis in reads[other] for other in todo for axis in reads[factor] if axis.lag and other is not factor
        )
        return volume(after(factor), component.sizes), waiting - 4 * len(reads[factor] & opened)

    buckets: list[Bucket] = []
    opened: set[Ref] = set()
    while todo:
        factor = min((f for f in todo if reads[f] <= set(axes)), key=rank)
        bucket = Bucket((factor,), axes, after(factor), aliases)
        if buckets:
            fused = Bucket((*buckets[-1].factors, factor), buckets[-1].inputs, bucket.outputs, aliases)
            small = math.prod(table_axes(component, fused.factors, aliases).values()) <= _SMALL_TABLE
            if small and work(component, [fused]) <= work(component, [buckets[-1], bucket]):
                bucket = fused
                buckets.pop()
        buckets.append(bucket)
        opened |= reads[factor]
        axes = bucket.outputs
        todo.remove(factor)
    last = buckets.pop() if buckets else Bucket((), axes, axes, aliases)
    return [*buckets, Bucket(last.factors, last.inputs, tuple(map(Ref, component.sizes)), aliases)]


def work(component: Component, buckets: list[Bucket]) -> int:
    """Multiplications in a step, counting a write to memory as one."""
    return sum(
        volume(bucket.outputs, component.sizes) * (volume(bucket.summed, component.sizes) + 1) for bucket in buckets
    )


def widest(component: Component, buckets: list[Bucket]) -> int:
    return max(volume(bucket.outputs, component.sizes) for bucket in buckets)


def largest_table(component: Component, buckets: list[Bucket]) -> int:
    """The most entries in a bucket's table, or in its list of terms to sum."""
    tables = [math.prod(table_axes(component, bucket.factors, bucket.aliases).values()) for bucket in buckets]
    return max(tables + [volume(bucket.summed, component.sizes) for bucket in buckets])
