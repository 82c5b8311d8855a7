"""Action fluents as action variables, under `max-nondef-actions` and the preconditions.

A model has no way to bar an action in some states only. So there a barred choice is carried out as the first that is
allowed, its *stand-in*. A choice then always does what an allowed one does, and the best policy earns the same.
The choice is then named `chosen_x`, and `x` is a state that holds what is carried out.
"""

import math
from collections.abc import Callable, Mapping, Sequence

from ....model import ModelError, Value, Variable, limits
from ....model.expressions import Ref
from ....model.graphs import paths
from ....model.model import CHOSEN, Caveat
from .network import CarriedOut, Network
from .settings import Setting, Switch, possible_settings, reachable_settings
from .terms import FALSE, TRUE, Term, conjuncts, constant, equal, looked_up, made, reading_of, shifted, substituter


def add_actions(network: Network, switches: Sequence[Switch], clauses: Sequence[Term], most: float) -> None:
    """Each of the `clauses` reads an action fluent. At most `most` fluents may depart from their defaults at once."""
    groups = []
    for members in _tied(switches, clauses) if most >= len(switches) else [list(switches)]:
        refs = {switch.ref for switch in members}
        own = [clause for clause in clauses if not refs.isdisjoint(clause.reads)]
        groups.append(_Group(network, members, own, possible_settings(members, own, most)))
    if _are_too_many(groups) and any(map(_reads_states, clauses)):
        settings = reachable_settings(network, switches, clauses, most)
        groups = groups if settings is None else [_Group(network, switches, clauses, settings)]
    meanings: dict[Ref, Term] = {}
    for group in groups:
        meanings |= group.unlisted(most) if group.settings is None else group.listed(group.settings)
    network.rewrite(substituter(meanings))


def _reads_states(clause: Term) -> bool:
    return any(ref.lag for ref in clause.reads)


def _are_too_many(groups: Sequence["_Group"]) -> bool:
    counts = [limits.JOINT_ACTIONS + 1 if group.settings is None else len(group.settings) for group in groups]
    return math.prod(counts) > limits.JOINT_ACTIONS


def _tied(switches: Sequence[Switch], clauses: Sequence[Term]) -> list[list[Switch]]:
    """Fluents that no precondition ties together are chosen apart."""
    links: dict[str, list[str]] = {switch.ref.name: [] for switch in switches}
    for clause in clauses:
        first, *others = [ref.name for ref in clause.reads if ref.name in links]
        links[first] += others
        for other in others:
            links[other].append(first)
    leaders: dict[str, str] = {}
    groups: dict[str, list[Switch]] = {}
    for switch in switches:
        if (name := switch.ref.name) not in leaders:
            leaders |= dict.fromkeys(paths([name], links), name)
        groups.setdefault(leaders[name], []).append(switch)
    return list(groups.values())


class _Group:
    """Fluents that are chosen together. `listed` and `unlisted` give what each is in the step that is carried out."""

    def __init__(
        self, network: Network, switches: Sequence[Switch], clauses: Sequence[Term], settings: Sequence[Setting] | None
    ) -> None:
        self._network, self._switches, self._clauses, self.settings = network, switches, clauses, settings
        self._defaults = {switch.ref: constant(switch.default) for switch in switches}
        self._remainders: dict[tuple, Term] = {}

    def listed(self, settings: Sequence[Setting]) -> dict[Ref, Term]:
        if not settings:
            raise ModelError(f"the preconditions and max-nondef-actions allow no value of {self._label()}")
        # The settings pass every clause that reads no state.
        self._clauses = list(filter(_reads_states, self._clauses))
        is_allowed = made("and", *self._clauses)
        return self._alone(settings, is_allowed) if len(self._switches) == 1 else self._together(settings, is_allowed)

    def _label(self) -> str:
        return self._network.labels[self._switches[0].ref.name] + " and the like" * (len(self._switches) > 1)

    def _chosen(
        self, variables: Sequence[Variable], is_allowed: Callable[[list[Term]], Term]
    ) -> tuple[list[Term], Term]:
        """Declare the agent's choices, under other names if one may be barred. Returns them and their guard."""
        if is_allowed(list(map(reading_of, variables))) is not TRUE:
            variables = [Variable(self._network.new_name(CHOSEN + v.name), v.values) for v in variables]
        self._network.actions += [variable.name for variable in variables]
        self._network.variables |= {variable.name: variable for variable in variables}
        choices = list(map(reading_of, variables))
        return choices, is_allowed(choices)

    def _alone(self, settings: Sequence[Setting], condition: Term) -> dict[Ref, Term]:
        (switch,) = self._switches
        kept = {setting.get(switch.ref, switch.default) for setting in settings}
        values = tuple(value for value in switch.values if value in kept)

        def is_allowed(choices: list[Term]) -> Term:
            return substituter({switch.ref: choices[0]})(condition)

        if len(values) == 1:
            choice = constant(*values)
            guard = is_allowed([choice])
        else:
            (choice,), guard = self._chosen([Variable(switch.ref.name, values)], is_allowed)
        if guard is TRUE:
            return {switch.ref: choice}
        return self._guarded({switch.ref: choice}, self._allowed(guard), self._decoded(*self._stand_in(settings)))

    def _together(self, settings: Sequence[Setting], condition: Term) -> dict[Ref, Term]:
        """One variable, with a value for each setting."""
        names: dict[Value, Setting] = {_setting_name(setting): setting for setting in settings}
        if len(names) < len(settings):
            raise ModelError("an action fluent named noop cannot be told from taking no action; rename it")

        def is_allowed(choices: list[Term]) -> Term:
            return substituter(self._decoded(choices[0], names))(condition) if self._clauses else TRUE

        joint = Variable(self._network.new_name("action"), tuple(names))
        (choice,), guard = self._chosen([joint], is_allowed)
        if guard is TRUE:
            return self._decoded(choice, names)
        allowed = self._allowed(guard)
        place, candidates = self._stand_in(settings)
        rows = {key: constant(_setting_name(setting)) for key, setting in candidates.items()}
        stand_in = looked_up(place, rows, rows[0])
        self._network.carried_out.append(CarriedOut(joint, made("if", allowed, choice, stand_in)))
        return self._guarded(self._decoded(choice, names), allowed, self._decoded(place, candidates))

    def _decoded(self, subject: Term, settings: Mapping[Value, Setting]) -> dict[Ref, Term]:
        rows: dict[Ref, dict[Value, Term]] = {ref: {} for ref in self._defaults}
        for key, setting in settings.items():
            for ref, value in setting.items():
                rows[ref][key] = constant(value)
        return {ref: looked_up(subject, rows[ref], default) for ref, default in self._defaults.items()}

    def unlisted(self, most: float) -> dict[Ref, Term]:
        """A variable for each fluent. With too many settings to go through, only the defaults can stand in."""
        note = f"more than {limits.JOINT_ACTIONS:,} joint actions may be allowed"
        count = len(self._network.start) + len(self._switches)
        limits.require(count, limits.VARIABLES, f"{note}, and the states and action fluents are too many")
        note += ", so the world can be simulated, but not planned in"
        if self._conditions({}):
            note += "; the default action stands in for a barred one, even where it is barred itself"
        self._network.caveats.append(Caveat(note))

        def is_allowed(choices: list[Term]) -> Term:
            chosen = dict(zip(self._defaults, choices, strict=True))
            departures = made("+", *(made("not", equal(chosen[s.ref], s.default)) for s in self._switches))
            is_few = made("<=", departures, constant(min(most, len(chosen))))
            return made("and", is_few, *map(substituter(chosen), self._clauses))

        choices, guard = self._chosen([Variable(s.ref.name, s.values) for s in self._switches], is_allowed)
        chosen = dict(zip(self._defaults, choices, strict=True))
        return chosen if guard is TRUE else self._guarded(chosen, self._allowed(guard), self._defaults)

    def _allowed(self, rule: Term) -> Term:
        return self._guard("allowed", rule, (False, True))

    def _guarded(self, chosen: Mapping[Ref, Term], allowed: Term, other: Mapping[Ref, Term]) -> dict[Ref, Term]:
        done = {ref: made("if", allowed, chosen[ref], other[ref]) for ref in chosen}
        for ref, values, default in self._switches:
            variable = Variable(ref.name, values if default in values else tuple(sorted([default, *values])))
            self._network.carried_out.append(CarriedOut(variable, done[ref]))
        return done

    def _guard(self, label: str, rule: Term, values: tuple[Value, ...]) -> Term:
        if rule.op == "const":
            return rule
        is_alone = len(self._switches) == 1
        guard = self._network.shared(f"{label}_{self._switches[0].ref.name}" if is_alone else label, rule)
        self._network.guards[guard.detail.name] = values
        return guard

    def _conditions(self, setting: Setting) -> list[Term]:
        """What must hold of the states, for a setting to be allowed."""
        found: list[Term] = []
        for clause in self._clauses:
            own = {ref: value for ref, value in setting.items() if ref in clause.reads}
            key = clause, *own.items()
            if key not in self._remainders:
                values = {ref: self._defaults[ref] for ref in clause.reads if ref in self._defaults}
                self._remainders[key] = substituter(values | {ref: constant(v) for ref, v in own.items()})(clause)
            found += conjuncts(self._remainders[key])
        return found

    def _stand_in(self, settings: Sequence[Setting]) -> tuple[Term, dict[Value, Setting]]:
        """The place of the first allowed setting among some candidates. Where none is, the episode has ended."""
        candidates: list[tuple[Setting, dict[Term, None]]] = []
        for setting in settings:
            needs = dict.fromkeys(self._conditions(setting))
            if FALSE not in needs and not any(earlier.keys() <= needs.keys() for _, earlier in candidates):
                candidates.append((setting, needs))
            if not needs:
                break
        tests = [made("and", *needs) for _, needs in candidates]
        if not self._network.holds_at_start(made("or", *tests)):
            raise ModelError(f"at the start, the preconditions allow no value of {self._label()}")
        self._network.endings.append(shifted(made("not", made("or", *tests)), 0))
        last = constant(len(tests) - 1)
        first = made("min", last, *(made("if", test, constant(place), last) for place, test in enumerate(tests)))
        place = self._guard("stand_in", first, tuple(range(len(tests))))
        return place, {place: setting for place, (setting, _) in enumerate(candidates)}


def _setting_name(setting: Setting) -> str:
    parts = [ref.name if value is True else f"{ref.name}={value}" for ref, value in setting.items()]
    return "+".join(parts) or "noop"
