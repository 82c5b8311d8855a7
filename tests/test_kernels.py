"""The vectorised passes of inference, against plain sums."""

import numpy as np
import pytest

from mbuf_ppl.inference import chains, sweeps
from mbuf_ppl.inference.contraction import Link, layout, volume
from mbuf_ppl.model.expressions import Ref


def random_links(rng, sizes):
    """Each sums out an axis or two, adds as many, reads another, and may shuffle them all."""
    fresh, links, table_axes = [Ref(name) for name in sizes], [], []
    axes = [fresh.pop() for _ in range(8)]
    while len(fresh) > 1:
        count, touched = rng.integers(1, 3), list(rng.permutation(5)[:3])
        read, added = [axes[place] for place in touched], [fresh.pop() for _ in range(count)]
        after = added + [axis for axis in axes if axis not in read[:count]]
        after = [after[place] for place in rng.permutation(8)] if rng.random() < 0.3 else after
        table_axes.append(read + added)
        links.append(Link(axes, after, layout(read + added, sizes)))
        axes = after
    return links, table_axes


@pytest.mark.parametrize("most_rows", [32, 2**12])
def test_a_chain_is_its_contractions_one_by_one(most_rows, monkeypatch):
    monkeypatch.setattr(chains, "_WORTH_THREADS", 0)
    monkeypatch.setattr(chains, "fits", lambda links, sizes: sweeps.fits(links, sizes) and len(links) * 16 <= most_rows)
    swept = 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        sizes = {f"x{i}": int(rng.choice([2, 4] if seed % 2 else [2, 3, 5])) for i in range(16)}
        links, table_axes = random_links(rng, sizes)
        tables = [rng.random(1 + volume(axes, sizes)) for axes in table_axes]
        expected = start = rng.random(volume(links[0].inputs, sizes))

        def operand(values, axes, sizes=sizes):
            return values.reshape([sizes[axis.name] for axis in axes]), [int(axis.name[1:]) for axis in axes]

        for link, axes, table in zip(links, table_axes, tables, strict=True):
            order = [int(axis.name[1:]) for axis in link.outputs]
            expected = np.einsum(*operand(expected, link.inputs), *operand(table[1:], axes), order).ravel()
        chain = chains.Chain(links, tables, sizes)
        np.testing.assert_allclose(chain.apply(start, 1, chain.room() if seed % 3 else None), expected, rtol=1e-12)
        swept += any(isinstance(plan, sweeps.Sweep) for _, _, plan in chain._passes)
    assert swept > 20
