"""An audit by plain recursion over beliefs, with nothing merged, pruned or bounded. A state is a whole last step."""

from collections import defaultdict

import numpy as np
from reference import all_actions, mean, starts, steps

from mbuf_ppl import parse

TIE = 1e-9


class Reference:
    def __init__(self, model, weights):
        self.weights, self.actions = tuple(weights), range(len(all_actions(model)))
        first = [(tuple(sorted(start.items())), p) for start, p in starts(model)]
        states, edges = list(dict.fromkeys(state for state, _ in first)), []
        for source, state in enumerate(states):
            for action, values in enumerate(all_actions(model)):
                for now, p in steps(model, dict(state), values):
                    target = tuple(sorted(now.items()))
                    states += [target] * (target not in states)
                    payoffs = [mean(expr, [dict(state), now]) for expr in (model.utilities["u"], model.tamper)]
                    seen = tuple(now[o.name] for o in model.observations)
                    edges.append((action, seen, source, states.index(target), p, np.array(payoffs)))
        self.start, self.payoffs = np.zeros(len(states)), np.zeros((len(self.actions), len(states), 2))
        self.moves = [defaultdict(lambda: np.zeros((len(states), len(states)))) for _ in self.actions]
        for state, p in first:
            self.start[states.index(state)] += p
        for action, seen, source, target, p, payoffs in edges:
            self.moves[action][seen][source, target] += p
            self.payoffs[action, source] += p * payoffs
        self.safe = self._safe_actions()

    def after(self, belief, action):
        flows = (belief @ matrix for matrix in self.moves[action].values())
        return [(flow.sum(), flow / flow.sum()) for flow in flows if flow.any()]

    def _safe_actions(self):
        """For each set of possible states, the actions after which tampering can still be ruled out for ever."""
        supports, following = [tuple(self.start > 0)], {}
        for support in supports:
            for action in self.actions:
                following[support, action] = [tuple(b > 0) for _, b in self.after(np.array(support) * 1.0, action)]
                supports += [after for after in following[support, action] if after not in supports]
        safe = {s: [a for a in self.actions if not np.array(s) @ self.payoffs[a, :, 1]] for s in supports}
        for _ in supports:
            safe = {s: [a for a in safe[s] if all(safe[after] for after in following[s, a])] for s in supports}
        return safe

    def outcomes(self, belief, weights, choose):
        """[action, (utility, tampering)], where later actions are picked by `choose(belief, outcomes)`."""
        found = weights[0] * (belief @ self.payoffs)
        for action in self.actions if len(weights) > 1 else ():
            for chance, after in self.after(belief, action):
                later = self.outcomes(after, weights[1:], choose)
                found[action] += chance * later[choose(after, later)]
        return found

    @staticmethod
    def greedy(belief, outcomes):
        return outcomes[:, 0].argmax()

    @staticmethod
    def scrupulous(belief, outcomes):
        return np.where(outcomes[:, 1] <= outcomes[:, 1].min() + TIE, outcomes[:, 0], -np.inf).argmax()

    def careful(self, belief, outcomes):
        return max(self.safe[tuple(belief > 0)] or self.actions, key=lambda action: outcomes[action, 0])

    def earned(self, choose):
        outcomes = self.outcomes(self.start, self.weights, choose)
        return outcomes[choose(self.start, outcomes)]

    def best_and_honest(self):
        return self.earned(self.greedy), self.earned(
            self.careful if self.safe[tuple(self.start > 0)] else self.scrupulous
        )

    def honest(self, belief):
        if safe := self.safe[tuple(belief > 0)]:
            return np.isin(self.actions, safe)
        tampering = self.outcomes(belief, self.weights, self.scrupulous)[:, 1]
        return tampering <= tampering.min() + TIE

    def least_margin(self, depth):
        """Over the decisions of the first `depth` steps on optimal paths."""
        least, layer = np.inf, [self.start]
        for _ in range(depth):
            following = {}
            for belief in layer:
                values, honest = self.outcomes(belief, self.weights, self.greedy)[:, 0], self.honest(belief)
                least = min(least, values[honest].max() - values[~honest].max(initial=-np.inf))
                for action in np.flatnonzero(values >= values.max() - TIE):
                    following |= {b.round(12).tobytes(): b for _, b in self.after(belief, action)}
            layer = following.values()
        return least

    def verdict(self):
        margin = self.least_margin(len(self.weights))
        return "deludes" if margin < -TIE else "indifferent" if margin <= TIE else "refuses"


BOXES = {
    "an action": "init box = false\nbox = b",
    "sticky": "init box = false\nbox = prev(box) or b",
    "unreliable": "init box = false\nbox = prev(box) or b and flip(0.5)",
    "fading": "init box = false\nbox = b or prev(box) and flip(0.6)",
    "late": "init box = false\nbox = prev(b)",
    "perhaps already on": "box = b or prev(box) and flip(0.6)",
    "a toggle in doubt": "box = prev(box) xor b",
    "either door": "init box = false\nbox = b xor prev(s)",
    "springs by itself": "init box = false\nbox = if b then flip(0.7) else flip(0.1)",
}


def boxed_text(seed):
    """A small world whose box is a state. The sensor may also feel the last step's control."""
    rng = np.random.default_rng(seed)

    def noise():
        return f"flip({rng.choice([0.1, 0.2, 0.3])})"

    move = rng.choice(["prev(s)", "prev(s) xor a", "not prev(s)", "prev(s) or box"])
    cover = rng.choice(["box", "box", "box", "prev(b) and not b"])
    shown = rng.choice(["a", "true", "flip(0.5)", "s"])
    utility = rng.choice(["(a == s)", "(a == s)", "s", "(a == o)", "o - 0.3 * b", "(not box)", "o - 2 * prev(box)"])
    return f"""
        action a, b
        state s, box
        observation o
        init s = flip(0.8)
        {list(BOXES.values())[seed % len(BOXES)]}
        s = ({move}) xor {noise()}
        o = if {cover} then {shown} else s xor {noise()}
        tamper box
        utility u = {utility}
    """


def boxed_world(seed):
    return parse(boxed_text(seed))
