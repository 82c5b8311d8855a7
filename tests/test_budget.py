"""Budgets, on the wall clock and on counted work."""

import math
import pickle
import re
from pathlib import Path

import pytest

from mbuf_ppl import budget as budgets
from mbuf_ppl.budget import COUNTING_VARIABLE, OPERATIONS_PER_SECOND, Budget


def test_a_counted_budget_ends_by_work_alone_and_its_parts_share_what_is_spent(monkeypatch):
    monkeypatch.setenv(COUNTING_VARIABLE, "1")
    whole = Budget.of(4)
    quarter, capped, longer = whole.share(0.25), whole.at_most(9), whole.lasting(9)
    quarter.spend(1.5 * OPERATIONS_PER_SECOND)
    assert [part.left for part in (quarter, whole, capped, longer)] == [0, 2.5, 2.5, 7.5]
    assert whole.used == 1.5 and quarter.is_spent and not whole.is_spent
    assert pickle.loads(pickle.dumps(whole)).left == whole.left


def test_a_loop_that_reports_no_work_still_ends(monkeypatch):
    monkeypatch.setenv(COUNTING_VARIABLE, "1")
    budget = Budget.of(0.01)
    assert any(budget.is_spent for _ in range(10_000))


def test_a_users_budget_follows_the_wall_clock_and_not_the_work(monkeypatch):
    monkeypatch.delenv(COUNTING_VARIABLE, raising=False)
    now = [100.0]
    monkeypatch.setattr(budgets.WallClock, "now", lambda self: now[0])
    budget = Budget.of(3)
    budget.spend(1e30)
    now[0] += 1
    assert (budget.used, budget.left, budget.is_spent) == (1, 2, False)
    now[0] += 2
    assert budget.is_spent


@pytest.mark.parametrize(("fraction", "left"), [(0, 0), (0.5, math.inf)])
def test_a_share_of_an_endless_budget(fraction, left):
    assert Budget.of().share(fraction).left == left


def test_counted_work_ends_with_its_outer_budget_and_is_paid_for_there():
    whole = Budget.of(2)
    small, large, other_core = whole.counted(1e6), whole.counted(1e12), whole.alongside()
    small.spend(1e6)
    assert small.is_spent and not large.is_spent and whole.used > 1e-3
    large.spend(2 * OPERATIONS_PER_SECOND)
    assert large.is_spent and whole.is_spent
    assert not large.without_end().is_spent and other_core.left == 2


def test_nothing_else_reads_the_clock():
    package = Path(budgets.__file__).parent
    readers = [
        file.name for file in package.rglob("*.py") if re.search(r"^\s*(import|from) time\b", file.read_text(), re.M)
    ]
    assert readers == ["budget.py"]
