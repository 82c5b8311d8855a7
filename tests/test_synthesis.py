import math

import numpy as np
import pytest
from reference import random_model

import mbuf_ppl as mb
from mbuf_ppl.model.factors import tabulate
from mbuf_ppl.model.printing import expression_text
from mbuf_ppl.synthesis.exact import RuleWriter


def rewritten(model, name):
    factor = model.factors[name]
    cases = np.arange(math.prod(factor.sizes)).reshape(factor.sizes)
    writer = RuleWriter(model.actions, model.states, model.observations)
    return writer.rule(name, factor.parents, cases, factor.dense, initial=False)


def table_over(factor, parents, variables):
    """A factor's table with an axis for each of `parents`, of which it may read only some."""
    table = factor.dense.reshape(*factor.sizes, -1)
    table = table.transpose(*(factor.parents.index(p) for p in parents if p in factor.parents), -1)
    table = table.reshape(*(variables[p.name].size if p in factor.parents else 1 for p in parents), -1)
    return np.broadcast_to(table, (*(variables[p.name].size for p in parents), factor.variable.size))


@pytest.mark.parametrize("seed", range(40))
def test_a_rule_has_exactly_its_table(seed):
    model = random_model(seed)
    for name, factor in model.factors.items():
        again = tabulate(factor.variable, rewritten(model, name), model.variables)
        tables = [table_over(f, factor.parents, model.variables) for f in (again, factor)]
        assert tables[0] == pytest.approx(tables[1], abs=1e-13)


@pytest.mark.parametrize("seed", range(10))
def test_a_table_with_free_cells_is_met_wherever_it_is_not_free(seed):
    rng = np.random.default_rng(seed)
    domains = ["", " : 0..2", " : {p, q, r}", " : {-1, 0.5, 4, 7}"]
    declared = "".join(f"action a{i}{rng.choice(domains)}\n" for i in range(4))
    model = mb.parse(f"{declared}observation o{[' : 0..2', ''][seed % 2]}\no = 0")
    parents, size = [mb.model.expressions.Ref(a.name) for a in model.actions], model.observations[0].size
    rows = np.vstack([np.eye(size), np.eye(size) * 0.8 + 0.2 / size, rng.dirichlet(np.ones(size), 2)])
    cases = rng.choice([-1, *rng.choice(len(rows), 3)], [a.size for a in model.actions])
    rule = RuleWriter(model.actions, (), model.observations).rule("o", parents, cases, rows, initial=False)
    table = table_over(tabulate(model.observations[0], rule, model.variables), parents, model.variables)
    assert table[cases >= 0] == pytest.approx(rows[cases[cases >= 0]], abs=1e-13)


@pytest.mark.parametrize(
    "rule",
    [
        "a xor b xor c xor d xor flip(0.01)",
        "if a then b else c",
        "n == 3 or a and flip(0.95)",
        "if a or b then c else flip(0.5)",
        "a + b + c + d + e + f + g > 3",
        "n == m",
        "n < 2 and m > 5",
    ],
)
def test_a_boolean_idiom_comes_back_as_it_was_written(rule):
    model = mb.parse(f"action a, b, c, d, e, f, g\naction n, m : 0..7\nobservation o\no = {rule}")
    assert expression_text(rewritten(model, "o")) == rule


@pytest.mark.parametrize(
    "rule",
    [
        "(n + a) % 8",
        "if a then min(n + 1, 7) else max(n - 1, 0)",
        "if flip(0.2) then choice(0, 1, 2, 3, 4, 5, 6, 7) else n",
        "if flip(0.9) then (n + 1) % 8 else n",
    ],
)
def test_a_numeric_idiom_comes_back_no_longer(rule):
    model = mb.parse(f"action a\naction n : 0..7\nobservation o : 0..7\no = {rule}")
    assert (
        mb.Model(model.actions, (), model.observations, {"o": rewritten(model, "o")}).length_bits <= model.length_bits
    )
