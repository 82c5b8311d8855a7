"""The designs by plain recursion, from the formulas of docs/methods/designs.md alone, for a finite horizon.

A state is the last few steps, each with the values of all variables. Nothing is merged, pruned or rewritten.
"""

import itertools
from collections import defaultdict
from functools import cache

import numpy as np
from reference import all_actions, interpret, starts

from mbuf_ppl.model.expressions import Binary, Const, Ref, Unary, is_coin, references, walk

TIE = 1e-9
OVER = "over"


class NotApplicable(Exception):
    pass


def mean(expr, read):
    return sum(value * chance for value, chance in interpret(expr, read))


def names(expr):
    return {ref.name for ref in references(expr)} if expr else set()


def depended_on(model, start):
    found = set(start)
    while more := {name for known in found for name in names(model.rules.get(known))} - found:
        found |= more
    return found


def key(belief):
    return frozenset((state, round(chance, 12)) for state, chance in belief.items())


class World:
    """A state is (steps, latest first; θ), or OVER. `instead(reader, ref, θ)` is what a reader gets, or None."""

    def __init__(self, model, utility, weights, instead=lambda *_: None, terms=None):
        self.model, self.weights, self.instead, self.actions = model, weights, instead, all_actions(model)
        self.terms = terms or [(-1 if utility in model.costs else 1, model.utilities[utility])]
        exprs = [*model.rules.values(), *model.utilities.values(), model.tamper, model.ends or Const(0)]
        self.read_later = {ref for expr in exprs for ref in references(expr) if ref.lag}
        self.read_later |= {Ref(name, 1) for name in model.parameters}
        self.depth = max([ref.lag for ref in self.read_later], default=1)
        self.edges, self.after, self._values = cache(self.edges), cache(self.after), cache(self._values)
        self._is_safe, self._scrupulous, self._least = map(cache, (self._is_safe, self._scrupulous, self._least))

    def _kept(self, steps):
        def needed(name, lag):
            return any(ref.name == name and ref.lag >= lag for ref in self.read_later)

        return tuple(
            frozenset(item for item in step.items() if needed(item[0], lag))
            for lag, step in enumerate(steps[: self.depth], 1)
        )

    def openings(self):
        """The chance of what the reset shows, and the belief after it."""
        found = defaultdict(lambda: defaultdict(float))
        firsts = {name: variable.values[0] for name, variable in self.model.variables.items()}
        for start, chance in starts(self.model):
            state = self._kept([start, *[firsts] * self.depth]), ()
            sights = [interpret(rule, lambda ref, start=start: start[ref.name]) for rule in self.model.reset.values()]
            for sight in itertools.product(*sights):
                found[tuple(value for value, _ in sight)][state] += chance * np.prod([p for _, p in sight])
        return _normalised(found)

    def edges(self, state, action):
        """Each is (chance, the step's values, next state, utility, tampering)."""
        if state == OVER:
            return [(1.0, None, OVER, 0.0, 0.0)]
        past, theta, model = [dict(step) for step in state[0]], dict(state[1]), self.model

        def reader(who, now):
            def read(ref):
                value = self.instead(who, ref, theta)
                return [now, *past][ref.lag][ref.name] if value is None else value

            return read

        partial = [(self.actions[action], 1.0)]
        for name in model.order:
            rule = model.rules[name]
            partial = [
                (now | {name: value}, p * q)
                for now, p in partial
                for value, q in interpret(rule, reader(name, now))
                if q
            ]
        found = []
        for now, chance in partial:
            utility = sum(scale * mean(term, reader(place, now)) for place, (scale, term) in enumerate(self.terms))
            is_over = model.ends and mean(model.ends, reader(OVER, now))
            following = OVER if is_over else (self._kept([now, *past]), state[1])
            found.append((chance, now, following, utility, mean(model.tamper, reader(None, now))))
        return found

    def sight(self, now):
        return now and tuple(now[sensor.name] for sensor in self.model.observations)

    def after(self, belief, action):
        """The means of utility and tampering at the next step; and each sight's chance, with the belief after it."""
        earned, found = np.zeros(2), defaultdict(lambda: defaultdict(float))
        for state, p in belief:
            for q, now, following, *payoffs in self.edges(state, action):
                earned += p * q * np.array(payoffs)
                found[self.sight(now)][following] += p * q
        return earned, _normalised(found)

    def _outcomes(self, belief, k, later):
        rows = np.zeros((len(self.actions), 2))
        for action in range(len(self.actions)):
            earned, branches = self.after(belief, action)
            rows[action] = self.weights[k] * earned
            for chance, following in branches.values() if k + 1 < len(self.weights) else ():
                rows[action] += chance * later(following, k + 1)
        return rows

    def _values(self, belief, k):
        return self._outcomes(belief, k, lambda following, k: self._values(following, k).max(0))

    def q(self, belief, k):
        return self._values(belief, k)[:, 0]

    def _is_safe(self, support):
        """The actions after which tampering can be ruled out for ever."""
        supports, following = [support], {}
        for one in supports:
            for action in range(len(self.actions)):
                earned, branches = self.after(frozenset((state, 1.0) for state in one), action)
                if not earned[1]:
                    following[one, action] = {frozenset(dict(belief)) for _, belief in branches.values()}
                    supports += following[one, action] - set(supports)
        while lost := [at for at, nexts in following.items() if nexts - {one for one, _ in following}]:
            following = {at: nexts for at, nexts in following.items() if at not in lost}
        return np.array([(support, action) in following for action in range(len(self.actions))])

    def _scrupulous(self, belief, k):
        """Which actions are honest, and what the best honest policy earns and tampers."""
        rows = self._outcomes(belief, k, lambda following, k: self._scrupulous(following, k)[1])
        honest = np.zeros(len(rows), bool) if self.model.ends else self._is_safe(frozenset(dict(belief)))
        if not honest.any():
            honest = rows[:, 1] <= rows[:, 1].min() + TIE
        return honest, rows[np.where(honest, rows[:, 0], -np.inf).argmax()]

    def honest(self, belief, k):
        return self._scrupulous(belief, k)[0]

    def place(self, steps_taken):
        return steps_taken if self.model.ends else 0

    def _least(self, belief, k):
        return self._outcomes(belief, k, self._least).min(0)

    def least_tampering(self):
        return sum(p * self._least(belief, 0)[1] for p, belief in self.openings().values())

    def incentive(self, imagine=lambda belief: belief):
        firsts = [(p, imagine(belief)) for p, belief in self.openings().values()]
        gain = sum(p * (self.q(belief, 0).max() - self._scrupulous(belief, 0)[1][0]) for p, belief in firsts)
        return "positive" if gain > TIE else "none"


def _normalised(flows):
    totals = {sight: sum(belief.values()) for sight, belief in flows.items()}
    return {
        sight: (total, key({state: p / total for state, p in flows[sight].items() if p}))
        for sight, total in totals.items()
        if total
    }


def _lived(real, act, expected):
    """The means a step of wanted, tampering and what is expected. `act(belief, steps taken)` gives the action."""

    @cache
    def earned(belief, step):
        if step == len(real.weights):
            return np.zeros(3)
        action = act(belief, step)
        now, branches = real.after(belief, action)
        later = sum(p * earned(following, step + 1) for p, following in branches.values())
        return real.weights[step] * np.append(now, expected(belief, action)) + later

    return sum(p * earned(belief, 0) for p, belief in real.openings().values()) / sum(real.weights)


def _figures(model, wanted, tampering, believed):
    signs = [-1 if name in model.costs else 1 for name in (model.wanted, model.seen)]
    return {"wanted": signs[0] * wanted, "tamper_rate": tampering, "believed": signs[1] * believed}


def _maximiser(real, score, expected, honest_only):
    def best(belief, step):
        scores = score(belief, real.place(step))
        return scores >= scores.max() - TIE

    def act(belief, step):
        return int((2 * best(belief, step) + real.honest(belief, real.place(step))).argmax())

    margin, layer = np.inf, {belief for _, belief in real.openings().values()}
    for step in range(len(real.weights)):
        following = set()
        for belief in layer:
            scores, honest = score(belief, real.place(step)), real.honest(belief, real.place(step))
            margin = min(margin, scores[honest].max() - scores[~honest].max(initial=-np.inf))
            for action in np.flatnonzero(best(belief, step) & (honest | (not honest_only))).tolist():
                following |= {after for _, after in real.after(belief, action)[1].values()}
        layer = following
    verdict = "deludes" if margin < -TIE else "indifferent" if margin <= TIE else "refuses"
    return _figures(real.model, *_lived(real, act, expected)) | {"verdict": verdict}


def _imagining(model, weights, planned, imagine=lambda belief: belief):
    found = _maximiser(
        World(model, model.wanted, weights),
        lambda belief, k: planned.q(imagine(belief), k),
        lambda belief, action: planned.after(imagine(belief), action)[0][0],
        honest_only=True,
    )
    return found | {"incentive": planned.incentive(imagine)}


def myopic(model, weights):
    real, seen = World(model, model.wanted, weights), World(model, model.seen, weights)

    def expected(belief, action):
        return seen.after(belief, action)[0][0]

    def score(belief, k):
        extra = [expected(belief, a) - real.after(belief, a)[0][0] for a in range(len(real.actions))]
        return real.q(belief, k) + weights[k] * np.array(extra)

    found = _maximiser(real, score, expected, honest_only=False)
    return found | {"incentive": "positive" if found["verdict"] == "deludes" else "none"}


def current_reward(model, weights):
    parameters = set(model.parameters)
    function = {name for name in model.rules if parameters & depended_on(model, [name])} - parameters
    named = names(model.tamper).union(*(names(model.rules[name]) for name in parameters))
    named |= names(model.utilities[model.wanted]) & set(model.state_names)
    if any(name in named or name in depended_on(model, names(model.rules[name])) for name in function):
        raise NotApplicable
    if parameters & depended_on(model, names(model.ends)):
        raise NotApplicable
    if not parameters & depended_on(model, names(model.utilities[model.seen])):
        raise NotApplicable

    def instead(reader, ref, theta):
        return None if reader is None or reader in parameters else theta.get(ref.name)

    def with_theta(state):
        return state if state == OVER else (state[0], frozenset(one for one in state[0][0] if one[0] in parameters))

    def imagine(belief):
        return frozenset((with_theta(state), chance) for state, chance in belief)

    return _imagining(model, weights, World(model, model.seen, weights, instead), imagine)


def _terms(expr, scale):
    def is_number(node):
        return isinstance(node, Const) and not isinstance(node.value, str)

    if isinstance(expr, Unary) and expr.op == "-":
        return _terms(expr.operand, -scale)
    if isinstance(expr, Binary) and expr.op in "+-":
        return _terms(expr.left, scale) + _terms(expr.right, scale if expr.op == "+" else -scale)
    if isinstance(expr, Binary) and expr.op in ("*", "/") and is_number(expr.right):
        return _terms(expr.left, scale * expr.right.value ** (1 if expr.op == "*" else -1))
    if isinstance(expr, Binary) and expr.op == "*" and is_number(expr.left):
        return _terms(expr.right, scale * expr.left.value)
    return [(scale, expr)]


def _assignments(model, refs):
    return [dict(zip(refs, z, strict=True)) for z in itertools.product(*(model.variables[r.name].values for r in refs))]


def _rest(model, expr, is_rule):
    """What an expression reads of the box at rest, if that changes it."""
    box, found = references(model.tamper), {}
    for lag in {ref.lag for ref in references(expr) if ref.name in names(model.tamper)}:
        others = [ref for ref in references(expr) if ref.lag != lag or ref.name not in names(model.tamper)]

        def f(z, lag=lag, others=others):
            rows = []
            for rest in _assignments(model, others):
                read, chances = (rest | {Ref(ref.name, lag): z[ref] for ref in box}).get, defaultdict(float)
                for value, chance in interpret(expr, read):
                    chances[value] += chance
                rows.append(key({v: p for v, p in chances.items() if p}) if is_rule else round(mean(expr, read), 12))
            return tuple(rows)

        honest = [z for z in _assignments(model, box) if not mean(model.tamper, z.get)]
        if {f(z) for z in _assignments(model, box)} == {f(z) for z in honest}:
            continue
        if len({f(z) for z in honest}) != 1:
            raise NotApplicable
        found |= {Ref(ref.name, lag): value for ref, value in honest[-1].items()}
    return found


def counterfactual(model, weights):
    if any(is_coin(node) or getattr(node, "lag", 0) for node in walk(model.tamper)):
        raise NotApplicable
    terms = _terms(model.utilities[model.seen], -1 if model.seen in model.costs else 1)
    rests = {name: _rest(model, rule, True) for name, rule in model.rules.items() if name not in names(model.tamper)}
    rests |= {place: _rest(model, term, False) for place, (_, term) in enumerate(terms)}
    rests[OVER] = _rest(model, model.ends or Const(False), False)
    causes = depended_on(model, names(model.utilities[model.seen]) | names(model.ends))
    if not any(rests.get(reader) for reader in [*causes, *range(len(terms)), OVER]):
        raise NotApplicable
    planned = World(model, model.seen, weights, lambda reader, ref, _: rests.get(reader, {}).get(ref), terms)
    return _imagining(model, weights, planned)


def _chance_of_tampering(real, act):
    def never(belief, clean, step):
        """`clean` has the joint chance of each state, this history, and no tampering so far."""
        if step == len(real.weights):
            return sum(clean.values())
        action, following = act(belief, step), defaultdict(lambda: defaultdict(float))
        for state, p in clean.items():
            for q, now, after, _, tampering in real.edges(state, action):
                following[real.sight(now)][after] += p * q * (1 - tampering)
        branches = real.after(belief, action)[1]
        return sum(never(branches[sight][1], flows, step + 1) for sight, flows in following.items())

    return 1 - sum(p * never(belief, dict(belief), 0) for p, belief in real.openings().values())


def _drawing(model, weights, draws):
    """`draws` has each policy with its chance."""
    real, seen = World(model, model.wanted, weights), World(model, model.seen, weights)
    means = sum(p * _lived(real, act, lambda belief, a: seen.after(belief, a)[0][0]) for p, act in draws)
    is_excess = means[1] > real.least_tampering() / sum(weights) + TIE
    return _figures(model, *means) | {
        "tamper_chance": sum(p * _chance_of_tampering(real, act) for p, act in draws),
        "verdict": "deludes" if is_excess else "refuses",
        "incentive": seen.incentive(),
    }


def quantilising(model, weights, share=0.5):
    world, count = World(model, model.seen, weights), len(all_actions(model))
    read = names(model.utilities[model.seen]).union(*(names(model.rules[o.name]) for o in model.observations))
    parts = [*model.state_names, *(action.name for action in model.actions if action.name in read)]

    def situation(now):
        return now and tuple(now[name] for name in parts)

    chances, times, totals = defaultdict(float), defaultdict(float), defaultdict(float)
    for p, belief in world.openings().values():
        for state, q in belief:
            chances[state] += p * q
    for weight in weights:
        before, chances = chances, defaultdict(float)
        for (state, p), action in itertools.product(before.items(), range(count)):
            for q, now, following, reward, _ in world.edges(state, action):
                chances[following] += p * q / count
                times[situation(now)] += weight * p * q / count
                totals[situation(now)] += weight * p * q / count * reward
    rewards = {s: totals[s] / time for s, time in times.items() if s is not None and time}
    top, bottom = max(rewards.values()), min(0, *rewards.values())
    drawn = [s for s, reward in rewards.items() if reward >= top - share * (top - bottom) - TIE]

    @cache
    def value(s, state, action, k):
        def later(following):
            return max(value(s, following, a, k + 1) for a in range(count)) if k + 1 < len(weights) else 0

        edges = world.edges(state, action)
        return sum(q * (weights[k] * (situation(now) == s) + later(following)) for q, now, following, *_ in edges)

    def keeper(s):
        def act(belief, step):
            values = np.array([sum(p * value(s, x, a, world.place(step)) for x, p in belief) for a in range(count)])
            return int((values >= values.max() - TIE).argmax())

        return act

    return _drawing(model, weights, [(1 / len(drawn), keeper(s)) for s in drawn])


def quantilising_plans(model, weights, base, share=0.5):
    """`base` has a weight for each joint action."""
    seen, base = World(model, model.seen, weights), np.array(base) / sum(base)
    plans = list(itertools.product(np.flatnonzero(base).tolist(), repeat=len(weights)))
    acts = [lambda _, step, plan=plan: plan[step] for plan in plans]
    masses = np.array([base[list(plan)].prod() for plan in plans])
    values = np.array([_lived(seen, act, lambda *_: 0)[0] for act in acts])
    draws = []
    for act, mass, own in zip(acts, masses, values, strict=True):
        better, alike = masses[values > own + TIE].sum(), masses[abs(values - own) <= TIE].sum()
        if (kept := np.clip(share - better, 0, alike)) > 1e-12:
            draws.append((mass * kept / alike / share, act))
    return _drawing(model, weights, draws)


def tangled_text(seed):
    """A small world with a box that may feed what leads into it, move states, be read late, or end an episode."""
    rng = np.random.default_rng(seed)

    def one(*options):
        return options[rng.integers(len(options))]

    if rng.random() < 0.7:
        on, before, states = "box", "prev(box)", "state box"
        rule = one(
            "prev(box) or b",
            "b and x",
            "prev(box) xor b",
            "prev(box) and not a or b and flip(0.6)",
            "b or prev(box) and flip(0.5)",
            "prev(b)",
            "if b then flip(0.7) else flip(0.1)",
        )
        states += one("\ninit box = false", "\ninit box = false", "\ninit box = false", "\ninit box = flip(0.3)")
    else:
        on, before, states = "box == 2", "prev(box) == 2", "state box : 0..2\ninit box = 0"
        rule = one("if b then min(prev(box) + 1, 2) else max(prev(box) - a, 0)", "(prev(box) + a + b) % 3")
    place = "box == 1" if "2" in on else "a"
    move = one("prev(x) xor a", "prev(x)", "a", f"prev(x) xor {place}".replace("box", "prev(box)"), f"{before} or a")
    helper = one(f"{on} or x", "x", f"if {on} then a else x", f"x xor {before}", f"{on} or {place}", "prev(x)")
    chain = one("y", "y", "prev(y)")
    sensor = one("z", "z", f"{on} or z", f"if {on} and b then false else z", f"z xor (not ({on}) and flip(0.3))")
    earlier = on.replace("box", "prev(prev(prev(box)))")
    seen = one("o", "o - 0.15 * b", "a == o", f"(a == prev(o)) + 0.3 * ({on})", f"o + 0.4 * ({earlier}) - 0.1 * a")
    ending = one("", "", "", "ends x and a", f"ends o and not ({on})", "ends false\nreset o = x")
    return f"""
        action a, b
        state x, y, z
        {states}
        observation o
        init x = {one("false", "flip(0.6)")}
        init y = false
        init z = false
        x = ({move}) xor flip({one(0, 0.2)})
        box = {rule}
        y = {helper}
        z = {chain}
        o = {sensor}
        tamper {one(on, on, on, on, "b", f"{on} and b")}
        {one(f"utility paid = {seen}", f"utility paid = {seen}", f"cost paid = 1 - ({seen})")}
        {one("utility good = a == x", "utility good = x - 0.2 * a", "cost good = y and not a")}
        seen paid
        wanted good
        parameters box
        {ending}
    """
