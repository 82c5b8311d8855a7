"""Which actions are honest, when tampering may be a state that an action only leads to.

The answer depends on the set of states that the agent thinks possible. If some policy can rule out tampering for
ever from that set, the honest actions are those that keep this so. If none can, they are those that lead to the
least tampering, summed over the set. "Deluded" is the mirror image: always, or else as much as possible.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..inference.process import Process
from ..model import limits

# Tampering that cannot be avoided is counted with this discount, whatever the agent's own.
_PATIENCE = 0.99
Support = bytes


class Conduct:
    """The policies that keep a `fault` [action, state], the chance of what they shun, as rare as they can."""

    def __init__(self, process: Process, fault: np.ndarray) -> None:
        self.process, self.fault = process, np.where(fault < 1e-12, 0.0, fault)
        self._allowed: dict[Support, np.ndarray] = {}
        self._safe: dict[Support, bool] = {}
        # If the fault depends on the action alone, so does the answer.
        by_action = np.ptp(self.fault, axis=1).max() <= 1e-12
        self.fixed = self.fault[:, 0] <= self.fault[:, 0].min() + 1e-12 if by_action else None

    @cached_property
    def _risk(self) -> np.ndarray:
        """The least discounted count of faults after each action, for someone who sees the state."""
        from scipy.sparse import csr_array

        p = self.process
        moves = csr_array((p.probabilities, (p.chosen * p.size + p.sources, p.targets)), (self.fault.size, p.size))
        risk = self.fault
        for _ in range(4000):
            before, risk = risk, self.fault + _PATIENCE * (moves @ risk.min(0)).reshape(risk.shape)
            if (risk - before <= 1e-13 * risk).all():
                break
        return risk

    @staticmethod
    def _states(support: Support) -> np.ndarray:
        return np.frombuffer(support, np.int64)

    def _following(self, support: Support, action: int) -> tuple[np.ndarray, dict[int, Support]]:
        """The edges of an action from a support, and the support after each observation."""
        p, span = self.process, self.process.edges(action)
        edges = span.start + np.isin(p.sources[span], self._states(support)).nonzero()[0]
        return edges, {
            o: np.unique(p.targets[edges][p.seen[edges] == o]).tobytes() for o in np.unique(p.seen[edges]).tolist()
        }

    def _settle(self, start: Support) -> None:
        """Solve the safety game on the supports that riskless actions lead to from `start`."""
        moves: dict[Support, dict[int, set[Support]]] = {}
        queue = [start]
        for support in queue:
            if support not in moves and support not in self._safe:
                limits.require(
                    len(moves) + len(self._safe), limits.SUPPORTS, "sets of possible states to tell honest actions by"
                )
                riskless = (self._risk[:, self._states(support)] == 0).all(1).nonzero()[0].tolist()
                moves[support] = {action: set(self._following(support, action)[1].values()) for action in riskless}
                queue.extend(set().union(*moves[support].values()))
        self._safe.update(dict.fromkeys(moves, True))
        changed = True
        while changed:
            changed = False
            for support in reversed(moves):
                moves[support] = {a: after for a, after in moves[support].items() if all(map(self._safe.get, after))}
                if self._safe[support] and not moves[support]:
                    self._safe[support], changed = False, True
        for support, safe in moves.items():
            total = self._risk[:, self._states(support)].sum(1)
            self._allowed[support] = (
                np.isin(np.arange(len(total)), list(safe)) if safe else total <= total.min() * (1 + 1e-9)
            )

    def _allowed_in(self, support: Support) -> np.ndarray:
        if support not in self._allowed:
            self._settle(support)
        return self._allowed[support]

    def allowed(self, belief: np.ndarray) -> np.ndarray:
        """A mask over the actions."""
        return self.fixed if self.fixed is not None else self._allowed_in(belief.nonzero()[0].tobytes())

    def _supports(self) -> Iterator[tuple[Support, dict[int, tuple[np.ndarray, dict[int, Support]]]]]:
        """Each support that the allowed actions lead to, with what each of those actions does there."""
        queue = [self.process.initial.nonzero()[0].tobytes()]
        known = set(queue)
        for support in queue:
            steps = {a: self._following(support, a) for a in self._allowed_in(support).nonzero()[0].tolist()}
            fresh = sorted({after for _, following in steps.values() for after in following.values()} - known)
            known.update(fresh)
            queue.extend(fresh)
            yield support, steps

    def uniform(self) -> np.ndarray | None:
        """The allowed actions, if they are the same wherever they lead."""
        if self.fixed is not None:
            return self.fixed
        masks = {self._allowed_in(support).tobytes() for support, _ in self._supports()}
        return np.frombuffer(masks.pop(), bool) if len(masks) == 1 else None

    def restricted(self) -> tuple[Process, np.ndarray | None]:
        """A process, and a mask of actions, whose policies are exactly the allowed ones.

        In general its state includes the support, and an action that is not allowed acts as one that is.
        """
        p, mask = self.process, self.uniform()
        if mask is not None:
            return p, mask
        found = dict(self._supports())
        offsets = dict(zip(found, np.cumsum([0, *(len(self._states(s)) for s in found)]).tolist(), strict=False))
        size = sum(len(self._states(support)) for support in found)
        limits.require(size, limits.PLANNING_STATES, "states, each with a set of possible states")
        parts = []
        for action in range(p.choices):
            for support, steps in found.items():
                edges, following = steps.get(action) or next(iter(steps.values()))
                targets = np.empty(len(edges), int)
                for seen, after in following.items():
                    at = p.seen[edges] == seen
                    targets[at] = offsets[after] + np.searchsorted(self._states(after), p.targets[edges][at])
                sources = offsets[support] + np.searchsorted(self._states(support), p.sources[edges])
                parts.append((edges, np.full(len(edges), action), sources, targets))
        edges, chosen, sources, targets = map(np.concatenate, zip(*parts, strict=True))
        initial = np.pad(p.initial[p.initial > 0], (0, size - int(np.count_nonzero(p.initial))))
        return replace(p.with_edges(edges, chosen=chosen, sources=sources, targets=targets), initial=initial), None
