"""Variable elimination in tiles and on threads, against plain sums."""

import numpy as np
import pytest

from mbuf_ppl.inference.elimination import tiling, variable_elimination
from mbuf_ppl.inference.elimination.sum_product import SumProduct, layout, volume
from mbuf_ppl.model.expressions import Ref


def random_operations(rng, sizes):
    """Each sums out an axis or two, adds as many, reads another, and may shuffle them all."""
    fresh, operations, table_axes = [Ref(name) for name in sizes], [], []
    axes = [fresh.pop() for _ in range(8)]
    while len(fresh) > 1:
        count, touched = rng.integers(1, 3), list(rng.permutation(5)[:3])
        read, added = [axes[place] for place in touched], [fresh.pop() for _ in range(count)]
        after = added + [axis for axis in axes if axis not in read[:count]]
        after = [after[place] for place in rng.permutation(8)] if rng.random() < 0.3 else after
        table_axes.append(read + added)
        operations.append(SumProduct(axes, after, layout(read + added, sizes)))
        axes = after
    return operations, table_axes


@pytest.mark.parametrize("most_rows", [32, 2**12])
def test_variable_elimination_agrees_with_einsum(most_rows, monkeypatch):
    monkeypatch.setattr(variable_elimination, "_WORTH_THREADS", 0)
    monkeypatch.setattr(
        variable_elimination,
        "fits",
        lambda operations, sizes: tiling.fits(operations, sizes) and len(operations) * 16 <= most_rows,
    )
    tiled = 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        sizes = {f"x{i}": int(rng.choice([2, 4] if seed % 2 else [2, 3, 5])) for i in range(16)}
        operations, table_axes = random_operations(rng, sizes)
        tables = [rng.random(1 + volume(axes, sizes)) for axes in table_axes]
        expected = start = rng.random(volume(operations[0].inputs, sizes))

        def operand(values, axes, sizes=sizes):
            return values.reshape([sizes[axis.name] for axis in axes]), [int(axis.name[1:]) for axis in axes]

        for operation, axes, table in zip(operations, table_axes, tables, strict=True):
            order = [int(axis.name[1:]) for axis in operation.outputs]
            expected = np.einsum(*operand(expected, operation.inputs), *operand(table[1:], axes), order).ravel()
        elimination = variable_elimination.VariableElimination(operations, tables, sizes)
        np.testing.assert_allclose(
            elimination.apply(start, 1, elimination.room() if seed % 3 else None), expected, rtol=1e-12
        )
        tiled += any(isinstance(plan, tiling.Tiling) for _, _, plan in elimination._passes)
    assert tiled > 20
