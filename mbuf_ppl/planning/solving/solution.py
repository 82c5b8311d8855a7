"""Solving a world: bounds on its optimal value, and a policy that earns the lower one."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ...budget import Budget
from ...inference.episodes import with_reset_built_in
from ...inference.pomdp import joint_values
from ...inference.simulation import realised, simulate
from ...model import LimitError, MbufError, Model
from ...model.expressions import Expr
from ...utility.binding import Specs, bind, utility_name, with_quantities
from ..discounts import Discount, Episode, chosen_discount
from ..evaluating.results import SAMPLED_TAIL, sampled, step_shares
from ..objectives import objective_of
from .belief_mdp import BeliefMdp
from .controllers import Controller
from .factored.brackets import Bracket, brackets
from .factored.problems import for_the_factors, problem_of
from .planners import edges_for, warm_up
from .point_based.parallel import SolverPair
from .point_based.solver import PointBasedSolver
from .policy import Policy, controlled, policy_of, policy_of_plan

# The seconds between reports of progress.
_REPORTING = 0.25
# An estimate draws about this many values, in between these numbers of episodes. It is too slow for a discount whose
# weights add up to more than the last.
_SIMULATED_VALUES, _EPISODES, _LONGEST_SPAN = 10**7, (40, 2000), 500
DEFAULT_PRECISION = 1e-3
Progress = Callable[[float, float], None] | None


@dataclass(frozen=True)
class Solution:
    """The optimal value lies between `lower` and `upper`, in the world's own units and sign.

    `ended` says what stopped the solver: precision, time, memory or interrupted; or size, if the world is too large
    for more time to help. Where even the policy's own value is only bounded, `estimate` is a 95% interval for it from
    simulation, which proves nothing.
    """

    lower: float
    upper: float
    discount: Discount
    ended: str
    seconds: float
    _make_policy: Callable[[], Policy] = field(repr=False, compare=False)
    estimate: tuple[float, float] | None = None

    @cached_property
    def policy(self) -> Policy:
        return self._make_policy()


def solve(
    model: Model,
    utility: str | None = None,
    *,
    horizon: int | None = None,
    discount: float | Discount | None = None,
    precision: float = DEFAULT_PRECISION,
    seconds: float = 60.0,
    specs: Specs | None = None,
    progress: Progress = None,
) -> Solution:
    """Tighten bounds on the optimal value until they are `precision` apart, `seconds` have passed, or Ctrl-C.

    >>> import mbuf_ppl
    >>> solution = solve(mbuf_ppl.load("tiger"))
    >>> solution.lower <= 19.3714 <= solution.upper <= solution.lower + 0.001
    True
    """
    if not (0 <= precision < math.inf and seconds > 0):
        raise MbufError("the precision must not be negative, and seconds must be positive")
    model = with_reset_built_in(model)
    if model.ends is None:
        warm_up(exact=False)
    budget = Budget.of(seconds)
    weights = chosen_discount(model, horizon, discount, fallback=False)
    return solved(model, weights, budget, utility, precision, specs, progress)


def solved(
    model: Model,
    discount: Discount,
    budget: Budget,
    utility: str | None = None,
    precision: float = DEFAULT_PRECISION,
    specs: Specs | None = None,
    progress: Progress = None,
) -> Solution:
    name, budget = utility_name(model, utility), budget.share(1)
    model = with_quantities(replace(model, tamper=None), [name], specs)
    model = replace(model, utilities={name: bind(model, name, specs=specs).expression})
    if isinstance(discount, Episode):
        with contextlib.suppress(LimitError):
            return _by_induction(model, discount, budget)
    try:
        goal = objective_of(model, name, most_edges=edges_for(discount, exactly=False))
        solver = PointBasedSolver(goal.reduction, discount, anywhere=False)
    except LimitError:
        return _on_the_factors(model, name, discount, precision, budget, progress)
    pair, ended = SolverPair(solver, goal.pomdp.initial), "interrupted"
    with contextlib.suppress(KeyboardInterrupt):
        while not (reached := pair.improve(precision, budget.at_most(_REPORTING))):
            if pair.full or budget.is_spent:
                break
            if progress:
                progress(*goal.own_bounds(*pair.bounds(), discount.total))
        ended = "precision" if reached else "memory" if pair.full else "time"
    lower, upper = goal.own_bounds(*pair.bounds(), discount.total)
    return Solution(lower, upper, discount, ended, budget.used, partial(policy_of, pair.best, model))


def _by_induction(model: Model, discount: Discount, budget: Budget) -> Solution:
    """A simulator's beliefs are few and its observations many. MiniGrid's DoorKey-5x5 is too large for the solver."""
    goal = objective_of(model, None)
    beliefs = BeliefMdp(goal.pomdp, np.array([goal.rewards] * 2), discount)
    plan = beliefs.best((1, 0), keep=True)
    value = goal.in_own_units(plan.totals[0], discount.total)
    return Solution(value, value, discount, "precision", budget.used, partial(policy_of_plan, plan, model, discount))


def _on_the_factors(
    model: Model, utility: str, discount: Discount, precision: float, budget: Budget, progress: Progress
) -> Solution:
    sign, model = -1 if utility in model.costs else 1, for_the_factors(model)
    problem, _ = problem_of(model, model.utilities[utility], sign, discount)
    # Before anything is worked out, the first action for ever earns the least that any policy can.
    least, most = problem.worst_step * discount.total, problem.best_step * discount.total
    found, ended = Bracket(least, most, Controller([np.zeros(1, int)])), "interrupted"
    with contextlib.suppress(KeyboardInterrupt):
        for better in brackets(problem, max(precision, problem.finest), budget):
            found = better if better.controller else replace(found, upper=better.upper)
            if progress:
                progress(*sorted([sign * found.lower, sign * found.upper]))
        ended = "precision" if found.upper - found.lower <= precision else "time" if budget.is_spent else "size"
    lower, upper = sorted([sign * found.lower, sign * found.upper])
    policy = controlled(model, discount, found.controller)
    is_worth_simulating = found.is_rough and ended in ("time", "size") and discount.total <= _LONGEST_SPAN
    estimate = _estimate(policy, model.utilities[utility], budget.without_end()) if is_worth_simulating else None
    return Solution(lower, upper, discount, ended, budget.used, lambda: policy, estimate)


def _estimate(policy: Policy, utility: Expr, budget: Budget) -> tuple[float, float]:
    """Of a policy that is a list of actions. It heeds no sensor, so a whole batch of episodes is one compiled run."""
    assert policy.controller is not None
    model, rows, shares = policy.model, policy.controller.rows, step_shares(policy.discount, SAMPLED_TAIL)
    chosen = [joint_values(model.actions, int(rows[min(step, len(rows) - 1)][0])) for step in range(len(shares))]
    actions = {action.name: [one[action.name] for one in chosen] for action in model.actions}

    def batch(before: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        run = simulate(model, len(shares), episodes=count, seed=before, actions=actions)
        earned = realised(model, utility, run).reshape(count, -1)
        return earned.sum(0, keepdims=True), earned @ shares[:, None]

    found = sampled(batch, int(np.clip(_SIMULATED_VALUES // (len(shares) * len(model.variables)), *_EPISODES)), budget)
    assert found.errors is not None
    mean, error = (float(figure[0]) * policy.discount.total for figure in (found.means, found.errors))
    return mean - error, mean + error
