"""A policy from the solver: one that can be saved, loaded and run."""

import json
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...formats.files import PathLike, read_text, replacing
from ...formats.worlds.dbn import parse
from ...inference.environment import Actor, rollouts
from ...inference.memory import with_memory
from ...inference.pomdp import FlatPomdp
from ...inference.simulation import Seed, Trajectory
from ...model import MbufError, Model, limits
from ..discounts import Discount
from ..objectives import objective_of
from ..policies import BeliefPolicy, GraphActor, PolicyGraph
from .belief_mdp import Plan
from .controllers import Controller, ControllerGraph
from .initial_bounds import blind_value
from .layout import layout_of
from .point_based.alpha_vectors import plan_value
from .point_based.solver import PointBasedSolver

# A set of plans is written as version 1, and a controller as version 2.
FORMAT, PLANS_VERSION, CONTROLLER_VERSION = "mbuf-policy", 1, 2
# The values of all plans in all states are worked out whenever a policy is loaded, if they are no more than this.
_MOST_VALUES = 2**25


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """A set of plans, of which the policy follows whichever is best at its belief. That earns at least the lower bound.

    Plan i takes the joint action `actions[i]`, and after the k-th of `observations[action]` goes on with the plan
    `following[i][k]`, which comes earlier in the list; or, if it lists none, it repeats its action for ever.
    Where the plans' values would take too much memory, it begins with the plan `first` and goes on as that says. For a
    world that is too large to flatten it has no plans, but a `controller`.
    """

    model: Model
    discount: Discount
    actions: list[int]
    observations: Mapping[int, list[int]]
    following: list[list[int]]
    controller: Controller | None = None
    first: int | None = None

    def __repr__(self) -> str:
        kind = "a controller" if self.controller else f"{len(self.actions)} plans"
        return f"Policy({kind}, {self.discount})"

    @cached_property
    def _valued(self) -> tuple[FlatPomdp, np.ndarray]:
        reduction = objective_of(self.model, None).reduction
        size, option_of = reduction.pomdp.size, {a: i for i, a in enumerate(reduction.options.tolist())}
        p = layout_of(reduction.merged, self.discount)
        limits.require(len(self.actions) * len(p.weights) * size, limits.ARRAY_ENTRIES, "plans times states")
        values = np.empty((len(self.actions), len(p.weights), size))
        for plan, (action, following) in enumerate(zip(self.actions, self.following, strict=True)):
            if action not in option_of or (
                following and set(self.observations[action]) != reduction.branch_of[action].keys()
            ):
                raise MbufError(f"plan {plan} of the policy does not fit its model")
            if not following:
                values[plan] = blind_value(p, option_of[action]).reshape(-1, size)
                continue
            by_branch, kind = np.zeros(reduction.merged.width, np.int64), reduction.kind_of[action]
            by_branch[[reduction.branch_of[action][seen] for seen in self.observations[action]]] = following
            starts = by_branch[p.fan_branches[p.fans[kind] : p.fans[kind + 1]]] * values[0].size
            for step, out in enumerate(values[plan]):
                later = 0 if p.is_endless else (step + 1) * size
                plan_value(p, step, option_of[action], starts + later, values.ravel(), out)
        return reduction.pomdp, values

    @cached_property
    def _with_memory(self) -> Model:
        return with_memory(self.model, list(self.model.utilities.values()), reach=1)[0]

    def start(self) -> Actor:
        """Begin an episode: call `act`, then `observe`, and so on. If the reset shows something, observe that first."""
        return GraphActor(graph_of(self), self.model)

    def simulate(self, steps: int, *, world: Model | None = None, episodes: int = 1, seed: Seed = None) -> Trajectory:
        """Run the policy in its own model, or in a `world` with the same actions and observations."""
        world = world or self.model
        if (world.actions, world.observations) != (self.model.actions, self.model.observations):
            raise MbufError("the policy is for a world with other actions or observations")
        if steps < 1 or episodes < 1:
            raise MbufError("the numbers of steps and episodes must be at least 1")
        limits.require(steps * episodes * len(world.variables), limits.ARRAY_ENTRIES // 8, "steps times variables")
        if bool(world.reset) != bool(self.model.reset):
            raise MbufError("the reset shows something in only one of the world and the policy's model")
        if world.ends is not None:
            steps = min(steps, len(self.discount.weights or range(steps)) - bool(world.reset))
        return rollouts(world, (self.start() for _ in range(episodes)), steps, seed)

    def save(self, path: PathLike) -> None:
        """Write the policy, with its model, as JSON."""
        body: dict[str, Any] = {"actions": self.actions, "observations": self.observations, "following": self.following}
        if self.first is not None:
            body["first"] = self.first
        if controller := self.controller:
            body = {"rows": [row.tolist() for row in controller.rows], "reads": controller.reads}
            body["sources"] = list(controller.sources.items())
        head = {
            "format": FORMAT,
            "version": CONTROLLER_VERSION if controller else PLANS_VERSION,
            "model": str(self.model),
        }
        timing = {"weights": self.discount.weights, "factor": self.discount.factor}
        with replacing(path) as file:
            json.dump(head | timing | body, file, separators=(",", ":"))


class _BestAlphaVector(BeliefPolicy):
    """It takes the first action of whichever plan is best at its belief. `values` are [plan, step, state]."""

    def __init__(self, pomdp: FlatPomdp, values: np.ndarray, actions: list[int]) -> None:
        super().__init__(pomdp, period=values.shape[1], recovers=False)
        self._values, self._actions = values, actions

    def action(self, belief: np.ndarray, step: int) -> int:
        possible = belief.nonzero()[0]
        return self._actions[int((self._values[:, step, possible] @ belief[possible]).argmax())]


@dataclass(frozen=True, eq=False)
class _OnePlan(PolicyGraph):
    """It needs no belief. A node is a plan, and the steps since the `horizon` last began."""

    policy: Policy
    first: int
    horizon: int | None

    def first_node(self) -> tuple[int, int]:
        return self.first, 0

    def action_at(self, node: tuple[int, int]) -> int:
        return self.policy.actions[node[0]]

    def next_node(self, node: tuple[int, int], seen: int) -> tuple[int, int] | None:
        plan, steps = node[0], node[1] + 1 if self.horizon else 0
        if steps == self.horizon:
            return self.first_node()
        if not (following := self.policy.following[plan]):
            return plan, steps
        sights = self.policy.observations[self.action_at(node)]
        return (following[sights.index(seen)], steps) if seen in sights else None


def graph_of(policy: Policy) -> PolicyGraph:
    """A policy for a horizon starts counting again when that is over."""
    horizon = len(policy.discount.weights) if policy.discount.weights else None
    if policy.controller:
        return ControllerGraph(policy._with_memory, policy.controller, horizon)
    if policy.first is not None:
        return _OnePlan(policy, policy.first, horizon)
    return _BestAlphaVector(*policy._valued, policy.actions)


def _with_successors(solver: PointBasedSolver, plans: list[int]) -> dict[int, np.ndarray]:
    """Some plans and all that they go on with, in order, each with the plan that follows each branch."""
    found: dict[int, np.ndarray] = {}
    for plan in plans:
        if plan not in found:
            found[plan] = solver.successors(plan)
            plans += set(found[plan].tolist()).difference(found)
    return dict(sorted(found.items()))


def policy_of(solver: PointBasedSolver, model: Model) -> Policy:
    """`model` has one utility, which is bound."""
    reduction, best = solver.reduction, solver.best_plan(solver.reduction.pomdp.initial)
    most_plans = _MOST_VALUES // (reduction.pomdp.size * len(solver.discount.weights or (1,)))
    in_use = solver.plans_in_use
    plans = _with_successors(solver, [best, *in_use]) if len(in_use) < most_plans else {}
    is_valued = 0 < len(plans) <= most_plans
    plans = plans if is_valued else _with_successors(solver, [best])
    numbers, actions = np.array(list(plans)), list(map(solver.action_at, plans))
    branches = {action: list(reduction.branch_of[action].values()) for action in set(actions)}
    following = [
        [] if after[0] == plan else np.searchsorted(numbers, after[branches[action]]).tolist()
        for (plan, after), action in zip(plans.items(), actions, strict=True)
    ]
    observations = {action: list(reduction.branch_of[action]) for action in sorted(branches)}
    first = None if is_valued else int(np.searchsorted(numbers, best))
    timeless = replace(model, discount=None, horizon=None)
    return Policy(timeless, solver.discount, actions, observations, following, first=first)


def policy_of_plan(plan: Plan, model: Model, discount: Discount) -> Policy:
    """The nodes that a plan on the belief MDP can reach, the last steps first."""
    nodes, links = [plan.first_node()], dict[int, dict[int, int]]()
    sights: dict[int, set[int]] = defaultdict(set)
    for node in nodes:
        if node not in links:
            action = plan.action_at(node)
            links[node] = plan.successors(node, action)
            sights[action].update(links[node])
            nodes += links[node].values()
    order = list(links)[::-1]
    numbers, actions = {node: number for number, node in enumerate(order)}, list(map(plan.action_at, order))
    observations = {action: sorted(seen) for action, seen in sights.items()}
    entries = sum(len(observations[action]) for action in actions)
    limits.require(entries, limits.TRANSITIONS, "plans times observations in the policy")
    following = [
        [numbers.get(links[node].get(seen, -1), 0) for seen in observations[action]] if links[node] else []
        for node, action in zip(order, actions, strict=True)
    ]
    timeless = replace(model, discount=None, horizon=None)
    return Policy(timeless, discount, actions, observations, following, first=len(order) - 1)


def controlled(model: Model, discount: Discount, controller: Controller | None) -> Policy:
    """`model` has one utility, which is bound."""
    return Policy(replace(model, discount=None, horizon=None), discount, [], {}, [], controller)


def load_policy(path: PathLike) -> Policy:
    """A policy that `Policy.save` or `mbuf solve -o` wrote."""
    text = read_text(path, limits.LOG_FILE_BYTES)
    try:
        data = json.loads(text)
        if data["format"] != FORMAT:
            raise ValueError(f"its format is not {FORMAT}")
        if data["version"] not in (PLANS_VERSION, CONTROLLER_VERSION):
            raise ValueError(f"it has version {data['version']}, and this release reads versions 1 and 2")
        discount = Discount(data["weights"] and Discount.custom(data["weights"]).weights, data["factor"])
        model = parse(data["model"], f"the model in {path}")
        if data["version"] == CONTROLLER_VERSION:
            rows = [np.array(list(map(int, row)), np.int64) for row in data["rows"]]
            controller = Controller(rows, tuple(data["reads"]), dict(data["sources"]))
            policy = Policy(model, discount, [], {}, [], controller)
            controller.check(policy._with_memory)
            return policy
        observations = {int(action): list(map(int, seen)) for action, seen in data["observations"].items()}
        actions, following = list(map(int, data["actions"])), [list(map(int, row)) for row in data["following"]]
        for plan, (action, row) in enumerate(zip(actions, following, strict=True)):
            if row and (len(row) != len(observations[action]) or not 0 <= min(row) <= max(row) < plan):
                raise ValueError(f"plan {plan} goes on with a plan that does not come before it")
        if not actions:
            raise ValueError("it has no plan")
        if (first := data.get("first")) is not None and (not isinstance(first, int) or not 0 <= first < len(actions)):
            raise ValueError("its first plan is not one of its plans")
        return Policy(model, discount, actions, observations, following, first=first)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError, OverflowError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise MbufError(f"{path} is not a policy that can be read: {cause}") from None
