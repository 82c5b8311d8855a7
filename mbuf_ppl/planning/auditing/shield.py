"""Which actions are honest, when tampering may be a state that an action only leads to.

As in shielding (Alshiekh and others, 2018), a safety game says which actions are allowed. Ours is played on sets of
possible states, and also answers where no action is safe.

Say that one of two doors leads to the box, the left one 998 times in 1,000. No choice is sure to avoid it, and the
honest one is the right door. In general:

1. If some policy can rule tampering out for ever, the honest actions are those that keep this so.
2. Otherwise they are those that begin a policy with the least expected tampering, under the agent's own discount.

Case 1 depends only on the set of states that the agent thinks possible, its *support*, and is a safety game on those
sets. Case 2 is a planning problem. But often the agent can surely do as well as one who sees the state, and that is a
safety game again. "Deluded" is the mirror image: always, or else as much as possible.

In an episode only the steps within its time limit count, so a game answers only where it need not look ahead.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...budget import Budget
from ...inference.pomdp import FlatPomdp, belief_key
from ...model import LimitError, limits
from ..discounts import Discount, Episode
from ..reduction import reduction_of
from ..solving.interface import Planner
from ..solving.planners import solver_for

# Chances that differ by less than this are the same, but for rounding.
SAME = 1e-12
_MOST_SWEEPS = 20_000
_GAMBLE_WORK = 1e8
Support = bytes


def _states(support: Support) -> np.ndarray:
    return np.frombuffer(support, np.int64)


def _support(belief: np.ndarray) -> Support:
    return belief.nonzero()[0].tobytes()


def _following(pomdp: FlatPomdp, support: Support, action: int) -> tuple[np.ndarray, dict[int, Support]]:
    """The edges of an action from a support, and the support after each observation."""
    span = pomdp.edges(action)
    edges = span.start + np.isin(pomdp.sources[span], _states(support)).nonzero()[0]
    seen, targets = pomdp.seen[edges], pomdp.targets[edges]
    return edges, {o: np.unique(targets[seen == o]).tobytes() for o in np.unique(seen).tolist()}


class _Game:
    """Taking, for ever, only actions that are `good` [action, state] in every state that is possible.

    If it `is_timed`, it is given up wherever a good action is bad for what comes later, which may be past the end.
    """

    def __init__(self, pomdp: FlatPomdp, good: np.ndarray, is_timed: bool) -> None:
        self.pomdp, self.good, self._is_timed = pomdp, good, is_timed
        self._winning: dict[Support, list[int]] = {}

    def winning(self, start: Support) -> list[int]:
        """The actions after which that can be kept up. There are none if it cannot be done."""
        if start in self._winning:
            return self._winning[start]
        moves: dict[Support, dict[int, set[Support]]] = {}
        queue = [start]
        for support in queue:
            if support not in moves and support not in self._winning:
                known = len(moves) + len(self._winning)
                limits.require(known, limits.SUPPORTS, "sets of possible states to tell honest actions by")
                good = np.flatnonzero(self.good[:, _states(support)].all(1)).tolist()
                moves[support] = {action: set(_following(self.pomdp, support, action)[1].values()) for action in good}
                queue.extend(set().union(*moves[support].values()))
        self._winning |= {support: list(actions) for support, actions in moves.items()}
        changed = True
        while changed:
            changed = False
            for support in reversed(moves):
                before = self._winning[support]
                self._winning[support] = [a for a in before if all(map(self._winning.get, moves[support][a]))]
                changed |= self._winning[support] != before
            if changed and self._is_timed:
                self._winning |= {support: [] for support in moves}
                break
        return self._winning[start]


class Shield:
    """The policies that keep a `fault` [action, state], the chance of what they shun, as rare as they can.

    It is counted with `discount`. One who sees the state counts with `patience` instead, if that is given.
    """

    def __init__(self, pomdp: FlatPomdp, fault: np.ndarray, discount: Discount, patience: float | None = None) -> None:
        self.pomdp, self.discount, self._is_episode = pomdp, discount, isinstance(discount, Episode)
        self.patience = None if self._is_episode else patience
        self.fault = np.where(fault < SAME, 0.0, fault)
        # If the fault depends on the action alone, so does the answer.
        by_action = np.ptp(self.fault, axis=1).max() <= SAME
        self.fixed = self.fault[:, 0] <= self.fault[:, 0].min() + SAME if by_action else None
        self._gambles: dict[tuple[bytes, int], tuple[np.ndarray, bool]] = {}

    @cached_property
    def _avoiding(self) -> _Game:
        riskless, before = self.fault == 0, None
        while not self._is_episode and (before is None or (riskless != before).any()):
            before, riskless = riskless, riskless & (self.pomdp.ahead(1.0 * ~riskless.any(0)) == 0)
        return _Game(self.pomdp, riskless, self._is_episode)

    @cached_property
    def _lessening(self) -> _Game:
        """The game of doing as well as one who sees the state. It is lost at once where that cannot be told."""
        weights = None if self.patience else self.discount.weights
        least = (
            self._least_to_horizon(weights)
            if weights
            else self._least_for_ever(self.patience or self.discount.weight(1))
        )
        return _Game(self.pomdp, np.zeros(self.fault.shape, bool) if least is None else least, self._is_episode)

    def _least_for_ever(self, factor: float) -> np.ndarray | None:
        risk = self.fault
        for _ in range(_MOST_SWEEPS):
            before, risk = risk, self.fault + factor * self.pomdp.ahead(risk.min(0))
            if (risk - before <= 1e-13 * risk).all():
                return risk <= risk.min(0) * (1 + 1e-11)
        return None

    def _least_to_horizon(self, weights: tuple[float, ...]) -> np.ndarray | None:
        """None unless the same actions are the least risky however many steps remain."""
        risk, masks = np.zeros(self.fault.shape), set()
        for weight in reversed(weights):
            risk = weight * self.fault + self.pomdp.ahead(risk.min(0))
            least = risk <= risk.min(0) * (1 + 1e-11)
            masks.add(least.tobytes())
        return least if len(masks) == 1 else None

    @cached_property
    def planner(self) -> Planner:
        """Its values are minus the expected fault."""
        return solver_for(reduction_of(self.pomdp, -self.fault), self.discount, Budget.of())

    @cached_property
    def avoidable(self) -> bool:
        """Whether the fault can be ruled out from the start."""
        if self.fixed is not None:
            return not self.fault[self.fixed].any()
        if self._avoiding.winning(_support(self.pomdp.initial)):
            return True
        return self._is_episode and self.planner.bounds(self.pomdp.initial)[0] > -SAME

    def _surely_allowed(self, support: Support) -> list[int]:
        return self._avoiding.winning(support) or self._lessening.winning(support)

    def _gamble(self, belief: np.ndarray, step: int) -> tuple[np.ndarray, bool]:
        """The actions that may have the least expected fault, and whether each is proven to."""
        planner, tolerance = self.planner.from_step(step, self.discount), self.planner.tie(1.0)
        for kind in np.unique(planner.kinds).tolist():
            planner.improve(belief, tolerance / 4, Budget.of().counted(_GAMBLE_WORK), kind)
        lead = planner.leads(belief, np.arange(self.pomdp.choices))
        possible = lead.max(0) <= tolerance
        return possible, bool((lead[possible][:, possible] >= -tolerance).all())

    def allowed(self, belief: np.ndarray, proven: bool = True, step: int = 0) -> np.ndarray:
        """A mask over the actions. If it must be `proven` and bounds cannot tell, this raises `LimitError`."""
        if self.fixed is not None:
            return self.fixed
        if actions := self._surely_allowed(_support(belief)):
            return np.isin(np.arange(self.pomdp.choices), actions)
        key = belief_key(belief), step
        if key not in self._gambles:
            self._gambles[key] = self._gamble(belief, step)
        mask, sure = self._gambles[key]
        if proven and not sure:
            raise LimitError("bounds cannot tell which actions tamper least")
        return mask

    def favoured(self, best: np.ndarray, belief: np.ndarray, step: int = 0) -> np.ndarray:
        """Of some actions that tie, those that are allowed; or all of them, if none is."""
        allowed = best & self.allowed(belief, proven=False, step=step) if best.sum() > 1 else best
        return allowed if allowed.any() else best

    def _supports(self) -> Iterator[tuple[Support, dict[int, tuple[np.ndarray, dict[int, Support]]]]]:
        """Each support that the allowed actions lead to, with what each of those actions does there."""
        queue = [_support(self.pomdp.initial)]
        known = set(queue)
        for support in queue:
            steps = {action: _following(self.pomdp, support, action) for action in self._surely_allowed(support)}
            fresh = sorted({after for _, following in steps.values() for after in following.values()} - known)
            known.update(fresh)
            queue.extend(fresh)
            yield support, steps

    def uniform(self) -> np.ndarray | None:
        """The allowed actions, if they are the same wherever they lead."""
        if self.fixed is not None:
            return self.fixed
        first, *others = {tuple(steps) for _, steps in self._supports()}
        return np.isin(np.arange(self.pomdp.choices), first) if first and not others else None

    def restricted(self) -> tuple[FlatPomdp, np.ndarray | None] | None:
        """A POMDP, and a mask of actions, whose policies are exactly the allowed ones. None if that takes a gamble.

        In general its state includes the support, and an action that is not allowed acts as the first that is.
        """
        p, mask = self.pomdp, self.uniform()
        if mask is not None:
            return p, mask
        if not self._surely_allowed(_support(p.initial)):
            return None
        found = dict(self._supports())
        offsets = dict(zip(found, np.cumsum([0, *(len(_states(s)) for s in found)]).tolist(), strict=False))
        size = sum(len(_states(support)) for support in found)
        limits.require(size, limits.PLANNING_STATES, "states, each with a set of possible states")
        parts = []
        for action in range(p.choices):
            for support, steps in found.items():
                edges, following = steps.get(action) or next(iter(steps.values()))
                targets = np.empty(len(edges), int)
                for seen, after in following.items():
                    at = p.seen[edges] == seen
                    targets[at] = offsets[after] + np.searchsorted(_states(after), p.targets[edges][at])
                sources = offsets[support] + np.searchsorted(_states(support), p.sources[edges])
                parts.append((edges, np.full(len(edges), action), sources, targets))
        edges, chosen, sources, targets = map(np.concatenate, zip(*parts, strict=True))
        initial = np.pad(p.initial[p.initial > 0], (0, size - int(np.count_nonzero(p.initial))))
        return replace(p.with_edges(edges, chosen=chosen, sources=sources, targets=targets), initial=initial), None
