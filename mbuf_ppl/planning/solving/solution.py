"""Solving a world: bounds on its optimal value, and a policy that earns the lower one."""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ...inference.episodes import with_reset_built_in
from ...inference.pomdp import joint_values
from ...inference.recording import sampling_error
from ...inference.simulation import realised, simulate
from ...model import LimitError, MbufError, Model
from ...model.expressions import Expr
from ...utility.binding import Specs, bind, utility_name, with_quantities
from ..discounts import Discount, Episode, chosen_discount
from ..objectives import objective_of
from .belief_mdp import BeliefMdp
from .controllers import Controller
from .factored.brackets import Bracket, brackets
from .factored.problems import for_the_factors, problem_of
from .planners import edges_for, warm_up
from .point_based.parallel import Pair
from .point_based.solver import PointBasedSolver
from .policy import Policy, controlled, policy_of, policy_of_plan

# The seconds between reports of progress.
_REPORTING = 0.25
# An estimate draws about this many values, in between these numbers of episodes. Under a discount, each has this many
# times 1 / (1 - factor) steps, which leaves out a ten-thousandth of the weight. A longer span is too slow.
_SIMULATED_VALUES, _EPISODES, _SPANS, _LONGEST_SPAN = 10**7, (40, 2000), 9, 500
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
    precision: float = 1e-3,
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
    began, weights, name = (
        time.time(),
        chosen_discount(model, horizon, discount, fallback=False),
        utility_name(model, utility),
    )
    model = with_quantities(replace(model, tamper=None), [name], specs)
    model = replace(model, utilities={name: bind(model, name, specs=specs).expression})
    if isinstance(weights, Episode):
        with contextlib.suppress(LimitError):
            return _by_induction(model, weights, began)
    try:
        goal = objective_of(model, name, most_edges=edges_for(weights, exactly=False))
        solver = PointBasedSolver(goal.reduction, weights, anywhere=False)
    except LimitError:
        return _on_the_factors(model, name, weights, precision, began, seconds, progress)
    pair, ended = Pair(solver, goal.pomdp.initial), "interrupted"
    with contextlib.suppress(KeyboardInterrupt):
        while not (reached := pair.improve(precision, min(began + seconds, time.time() + _REPORTING))):
            if pair.full or time.time() >= began + seconds:
                break
            if progress:
                progress(*goal.own_bounds(*pair.bounds(), weights.total))
        ended = "precision" if reached else "memory" if pair.full else "time"
    lower, upper = goal.own_bounds(*pair.bounds(), weights.total)
    return Solution(lower, upper, weights, ended, time.time() - began, partial(policy_of, pair.best, model))


def _by_induction(model: Model, discount: Discount, began: float) -> Solution:
    """A simulator's beliefs are few and its observations many. MiniGrid's DoorKey-5x5 is too large for the solver."""
    goal = objective_of(model, None)
    beliefs = BeliefMdp(goal.pomdp, np.array([goal.rewards] * 2), discount)
    plan = beliefs.best((1, 0), keep=True)
    value = goal.in_own_units(plan.totals[0], discount.total)
    return Solution(
        value, value, discount, "precision", time.time() - began, partial(policy_of_plan, plan, model, discount)
    )


def _on_the_factors(
    model: Model, utility: str, discount: Discount, precision: float, began: float, seconds: float, progress: Progress
) -> Solution:
    sign, model = -1 if utility in model.costs else 1, for_the_factors(model)
    problem, _ = problem_of(model, model.utilities[utility], sign, discount)
    # Before anything is worked out, the first action for ever earns the least that any policy can.
    found = Bracket(
        problem.worst_step * discount.total, problem.best_step * discount.total, Controller([np.zeros(1, int)])
    )
    ended = "interrupted"
    with contextlib.suppress(KeyboardInterrupt):
        for better in brackets(problem, max(precision, problem.finest), began + seconds):
            found = better if better.controller else replace(found, upper=better.upper)
            if progress:
                progress(*sorted([sign * found.lower, sign * found.upper]))
        is_late = time.time() > began + seconds
        ended = "precision" if found.upper - found.lower <= precision else "time" if is_late else "size"
    lower, upper = sorted([sign * found.lower, sign * found.upper])
    policy = controlled(model, discount, found.controller)
    is_worth_simulating = found.is_rough and ended in ("time", "size") and discount.total <= _LONGEST_SPAN
    estimate = _estimate(policy, model.utilities[utility]) if is_worth_simulating else None
    return Solution(lower, upper, discount, ended, time.time() - began, lambda: policy, estimate)


def _estimate(policy: Policy, utility: Expr) -> tuple[float, float]:
    """Of a policy that is a list of actions."""
    model, discount = policy.model, policy.discount
    weights = np.array(discount.weights or [discount.weight(t) for t in range(math.ceil(_SPANS * discount.total))])
    episodes = int(np.clip(_SIMULATED_VALUES // (len(weights) * len(model.variables)), *_EPISODES))
    assert policy.controller is not None
    rows = policy.controller.rows
    chosen = [joint_values(model.actions, int(rows[min(step, len(rows) - 1)][0])) for step in range(len(weights))]
    actions = {action.name: [one[action.name] for one in chosen] * episodes for action in model.actions}
    run = simulate(model, len(weights), episodes=episodes, seed=0, actions=actions)
    returns = realised(model, utility, run).reshape(episodes, -1) @ weights
    error = sampling_error(returns)
    return float(returns.mean() - error), float(returns.mean() + error)
