"""Writing POMDPX.

There a state cannot read another of the same step, and a sensor reads only the present states and actions. So a state
without chance is worked into its readers' tables, and one with chance becomes one variable with its readers.
"""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ....inference.episodes import continuing
from ....inference.memory import unused_name, with_memory
from ....inference.packed_network import enumerate_steps, slots_of
from ....model import MbufError, Model, Variable, limits
from ....model.evaluation import expectation, summands
from ....model.expressions import Const, Expr, Ref, references, renamed
from ....model.factors import Factor, digits_of, strides_of
from ....model.matrices import Matrix
from ....utility.binding import bind, utility_name
from .entries import Entry, chance_entries, dense_entries, layered_entries

_PLAIN = re.compile(r"[A-Za-z0-9_.+-]*[A-Za-z0-9_][A-Za-z0-9_.+-]*")
_RESERVED = {"null", "uniform", "identity"}


@dataclass(frozen=True)
class _Group:
    """One variable of the file, whose values are the joint values of its `members`."""

    name: str
    tag: str
    members: tuple[Variable, ...]

    @property
    def size(self) -> int:
        return math.prod(member.size for member in self.members)

    @property
    def words(self) -> list[str]:
        limits.require(self.size, limits.VALUES, "joint values of states that read each other within a step")
        each = [[str(v).lower() if isinstance(v, bool) else str(v) for v in member.values] for member in self.members]
        words = ["_".join(values) or "none" for values in itertools.product(*each)]
        is_plain = all(_PLAIN.fullmatch(word) and word not in _RESERVED for word in words)
        return words if is_plain and len(set(words)) == len(words) else [f"v{i}" for i in range(self.size)]

    def at(self, lag: int) -> str:
        return f"{self.name}_{1 - lag}" if self.tag == "StateVar" else self.name


Slot = tuple[_Group, int]


def pomdpx_text(model: Model, utility: str | None = None) -> str:
    """One utility becomes the reward, and a cost its negative. The format has no place for the other goals."""
    reward = bind(model, utility).expression if model.utilities or utility else Const(0)
    sign = -1 if model.utilities and utility_name(model, utility) in model.costs else 1
    if model.reset:
        raise MbufError("POMDPX has no place for what a reset shows; write .pomdp or .dbn")
    world = continuing(replace(model, tamper=None, utilities={"reward": reward}, unlabelled=None))
    world, (reward,) = with_memory(world, [world.utilities["reward"]], reach=1)
    return "\n".join(_Writer(_with_plain_sensors(world), reward, sign).lines(model.discount)) + "\n"


def _with_plain_sensors(model: Model) -> Model:
    """A sensor that reads the past or another sensor, or that is read, becomes a state with a sensor that copies it."""
    read = {parent.name for factor in model.factors.values() for parent in factor.parents}
    sensors = {sensor.name for sensor in model.observations}
    held = [
        o
        for o in model.observations
        if o.name in read or any(p.lag or p.name in sensors for p in model.factors[o.name].parents)
    ]
    names = {sensor.name: unused_name(model, f"{sensor.name}_held") for sensor in held}
    rules = {names.get(name, name): renamed(rule, names) for name, rule in model.rules.items()}
    rules |= {name: Ref(holder) for name, holder in names.items()}
    init = {**model.init, **{names[sensor.name]: Const(sensor.values[0]) for sensor in held}}
    states = (*model.states, *(Variable(names[sensor.name], sensor.values) for sensor in held))
    return Model(model.actions, states, model.observations, rules, init)


def _state_groups(model: Model) -> list[tuple[Variable, ...]]:
    linked, has_chance = DisjointSet(model.state_names), set()
    for name in [name for name in model.order if name in model.state_names]:
        factor = model.factors[name]
        partners = [parent.name for parent in factor.parents if not parent.lag and parent.name in has_chance]
        if partners or factor.branching > 1:
            has_chance.add(name)
        for partner in partners + [parent.name for parent in model.initial_factors[name].parents]:
            linked.merge(name, partner)
    leaders = dict.fromkeys(linked[name] for name in model.state_names)
    return [tuple(state for state in model.states if linked[state.name] == leader) for leader in leaders]


class _Writer:
    def __init__(self, model: Model, reward: Expr, sign: int) -> None:
        self._model, self._sign = model, sign
        states = _state_groups(model)
        # A state that starts at a sure value, and that a sensor copies, is declared fully observed instead.
        sure = [g[0].name for g in states if len(g) == 1 and model.initial_factors[g[0].name].branching == 1]
        rules = {o.name: model.rules[o.name] for o in model.observations}
        copies = {name: rule.name for name, rule in rules.items() if isinstance(rule, Ref) and rule.name in sure}
        self._seen, self._reward = set(copies.values()), renamed(reward, copies)
        # APPL needs a single action, and a variable of each sort, so one of a single value stands in for none.
        roles: dict[str, list[tuple[Variable, ...]]] = {
            "ActionVar": [model.actions],
            "StateVar": states,
            "ObsVar": [(sensor,) for sensor in model.observations if sensor.name not in copies],
        }
        self._groups: list[_Group] = []
        for tag, groups in roles.items():
            for members in groups or [()]:
                self._groups.append(_Group(self._name_for(members, tag), tag, members))
        self._group_of = {member.name: group for group in self._groups for member in group.members}

    def _name_for(self, members: Sequence[Variable], tag: str) -> str:
        name = re.sub("[^A-Za-z0-9_]", "_", "_".join(member.name for member in members)) or tag.lower()
        taken = _RESERVED | {group.at(lag) for group in self._groups for lag in (0, 1)}
        while taken & {name, f"{name}_0", f"{name}_1"} or re.fullmatch("reward_[0-9]+", name):
            name += "_"
        return name

    def _slots(self, refs: Sequence[Ref]) -> list[Slot]:
        found = {(self._group_of[ref.name], ref.lag) for ref in refs}
        return sorted(found, key=lambda slot: (self._groups.index(slot[0]), -slot[1]))

    def _columns(self, slots: Sequence[Slot], name: str) -> tuple[dict[Ref, np.ndarray], list[int]]:
        """The members' value indices in each row of a table over some slots, and the sizes of those."""
        members = {Ref(member.name, lag): member.size for group, lag in slots for member in group.members}
        rows = math.prod(members.values())
        limits.require(rows, limits.TABLE_ENTRIES, f"rows in the file's table for {name}")
        digits = digits_of(np.arange(rows), list(members.values()))
        return dict(zip(members, digits, strict=True)), [group.size for group, _ in slots]

    def _conditional(self, group: _Group, factors: Sequence[Factor], lag: int) -> Iterator[str]:
        """`factors` are those of the members, and of any same-step parents that are to be worked in."""
        own = {Ref(factor.variable.name) for factor in factors}
        slots = self._slots([parent for factor in factors for parent in factor.parents if parent not in own])
        outcomes = group.words  # it refuses a group with too many
        given, sizes = self._columns(slots, group.at(lag))
        places = zip(group.members, strides_of([member.size for member in group.members]), strict=True)
        targets = {ref.name: 0 for ref in own} | {member.name: place for member, place in places}
        edges = enumerate_steps(factors, slots_of(self._model), given, {}, targets)
        rows = np.arange(len(edges.pointers) - 1).repeat(np.diff(edges.pointers))
        matrix = Matrix.summed(rows, edges.targets, edges.probabilities, math.prod(sizes))
        what = f"entries that are not zero in the file's table for {group.at(lag)}"
        limits.require(len(matrix.values), limits.TABLE_ENTRIES, what)
        # APPL fails unless some table names the action, and each state's previous value, as a parent.
        wanted = [] if lag else [(self._groups[0], 0), *[(group, 1)] * (group.tag == "StateVar")]
        yield from _function(group.at(lag), slots, chance_entries(matrix, sizes, group.size), wanted, outcomes)

    def _factors_for(self, group: _Group) -> list[Factor]:
        factors, needed = self._model.factors, [member.name for member in group.members]
        for name in needed if group.tag == "StateVar" else ():
            needed += [
                p.name for p in factors[name].parents if not p.lag and p.name in factors and p.name not in needed
            ]
        return [factor for name, factor in factors.items() if name in needed]

    def _rewards(self) -> Iterator[str]:
        for number, (scale, term) in enumerate(summands(self._reward)):
            slots = self._slots(references(term))
            entries = self._reward_entries(term, slots, self._sign * scale)
            yield from _function(f"reward_{number}", slots, entries, [(self._groups[0], 0)])

    def _reward_entries(self, term: Expr, slots: Sequence[Slot], scale: float) -> Iterable[Entry]:
        """One on both the last and the next state can have far more cells than the transitions have entries."""
        is_large = math.prod(group.size for group, _ in slots) > limits.TABLE_ENTRIES
        if is_large and all(len(group.members) == 1 for group, _ in slots):
            parents = {Ref(group.members[0].name, lag): group.members[0] for group, lag in slots}
            if layered := layered_entries(term, parents, scale):
                return layered
        indices, sizes = self._columns(slots, "the reward")
        inputs = {ref: self._model.variables[ref.name].numbers[column] for ref, column in indices.items()}
        return dense_entries(scale * expectation(term, inputs, math.prod(sizes)).reshape([*sizes, 1]))

    def lines(self, discount: float | None) -> Iterator[str]:
        states, sensors = ([g for g in self._groups if g.tag == tag] for tag in ("StateVar", "ObsVar"))
        yield '<?xml version="1.0" encoding="UTF-8"?>\n<pomdpx version="1.0">'
        if discount is None:
            yield "<Description>The world has no discount, and the format needs one: lower this.</Description>"
        yield f"<Discount>{1.0 if discount is None else discount}</Discount>\n<Variable>"
        for group in self._groups:
            names = f'vname="{group.name}"'
            if group.tag == "StateVar":
                is_seen = any(member.name in self._seen for member in group.members)
                names = f'vnamePrev="{group.at(1)}" vnameCurr="{group.at(0)}" fullyObs="{str(is_seen).lower()}"'
            yield f"  <{group.tag} {names}><ValueEnum>{' '.join(group.words)}</ValueEnum></{group.tag}>"
        yield from (f'  <RewardVar vname="reward_{number}"/>' for number in range(len(summands(self._reward))))
        yield "</Variable>\n<InitialStateBelief>"
        for group in states:
            starts = [factor for factor in self._model.initial_factors.values() if factor.variable in group.members]
            yield from self._conditional(group, starts, 1)
        yield "</InitialStateBelief>"
        for section, groups in (("StateTransitionFunction", states), ("ObsFunction", sensors)):
            yield f"<{section}>"
            for group in groups:
                yield from self._conditional(group, self._factors_for(group), 0)
            yield f"</{section}>"
        yield "<RewardFunction>"
        yield from self._rewards()
        yield "</RewardFunction>\n</pomdpx>"


def _function(
    name: str, slots: Sequence[Slot], entries: Iterable[Entry], wanted: Sequence[Slot], outcomes: Sequence[str] = ()
) -> Iterator[str]:
    """A table of probabilities if it has `outcomes`. The `wanted` are named as parents whether or not it reads them."""
    tag, kind = ("CondProb", "ProbTable") if outcomes else ("Func", "ValueTable")
    idle = [slot for slot in wanted if slot not in slots]
    parents, words = " ".join(group.at(lag) for group, lag in [*idle, *slots]), [group.words for group, _ in slots]
    yield f'  <{tag}>\n    <Var>{name}</Var>\n    <Parent>{parents or "null"}</Parent>\n    <Parameter type="TBL">'
    for fixed, numbers, outcome in entries:
        given = [words[place][fixed[place]] if place in fixed else "*" for place in range(len(slots))]
        last = [] if not outcomes else ["-" if outcome is None else outcomes[outcome]]
        instance = " ".join(["*"] * len(idle) + given + last)
        text = " ".join(np.format_float_positional(number + 0.0, trim="-") for number in numbers)
        yield f"      <Entry><Instance>{instance}</Instance><{kind}>{text}</{kind}></Entry>"
    yield f"    </Parameter>\n  </{tag}>"
