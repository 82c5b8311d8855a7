"""The program of some episodes: the network of what is perceived, with hidden states where that leaves a pattern."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...budget import Budget
from ...inference.queries import log_likelihood
from ...model import History, LimitError, Model, Variable
from ...model.errors import CyclicRulesError
from ...model.expressions import Binary, Choice, Const, Expr, If, Ref, references, renamed
from ...model.percepts import RESET, TERMINATED, TIME_UP, Entry
from ..grouping import LARGEST_GROUP
from ..scoring import Candidate
from ..search import Effort, search
from ..structure.sketches import Column
from ..views import View
from .memory import steps_of
from .network import Assumptions, Network, network_of, with_start
from .occlusion import Masks, plain_masks, with_masks
from .perception import Scene
from .record import Record
from .tables import Code, fitted_rule, joint_of, outcomes_given

# A column has a hidden cause if something older than its parents saves this many bits on it.
_PATTERN_BITS = 20
_OLDER_LAGS = (1, 2, 3)
# A state behind a mask takes about this many bits more than a sensor that is really held still, and is preferred.
_MASK_BITS = 150
# Labels may choose among the programs that predict the history within these nats of the best.
_RIVAL_NATS = 7


@dataclass(frozen=True, eq=False)
class BoardProgram:
    """The `models` have the same variables, and differ in what goes on behind a mask. The first is the one in use.

    `alike` has groups of variables that may well count alike: the cells of a board, or the things of a symbol.
    A utility need not read those `left_out`: the clock, and the sensors whose states are hidden behind them. `widths`
    are the scene's. The observations in `patterned` go with the past in a way that the program does not explain.
    """

    models: list[Model]
    alike: list[list[str]]
    left_out: list[str]
    widths: dict[str, int]
    patterned: list[str]
    was_searched: bool

    @property
    def model(self) -> Model:
        return self.models[0]


def model_of(network: Network, scene: Scene, horizon: int) -> Model:
    history, states, rules, init = network.history, list(network.states), dict(network.rules), dict(network.init)
    if TIME_UP in rules:
        clock = Variable(network.unused("step"), tuple(range(horizon + 1)))
        ticked = Binary("min", Binary("+", Ref(clock.name, 1), Const(1)), Const(horizon))
        rules |= {clock.name: If(Ref(RESET), Const(0), ticked), TIME_UP: Binary("==", Ref(clock.name), Const(horizon))}
        states.append(clock)
        init[clock.name] = Const(0)
    observations = tuple(observation for observation in history.observations if observation.name in rules)
    ends = Ref(TERMINATED) if TERMINATED in rules else Const(False)
    return Model(
        history.actions, tuple(states), observations, rules, init, horizon=horizon, ends=ends, percepts=scene.percepts
    )


def without_needless_clock(program: Model) -> Model:
    """Without `time_up` and the count of steps behind it, unless a rule or a utility reads it."""
    read = {ref.name for expr in (*program.rules.values(), *program.utilities.values()) for ref in references(expr)}
    if TIME_UP in read or TIME_UP not in program.rules:
        return program
    dropped = {TIME_UP, references(program.rules[TIME_UP])[0].name}
    states, observations = (
        tuple(v for v in group if v.name not in dropped) for group in (program.states, program.observations)
    )
    rules, init = (
        {name: rule for name, rule in part.items() if name not in dropped} for part in (program.rules, program.init)
    )
    return replace(program, states=states, observations=observations, rules=rules, init=init)


class _Fit(NamedTuple):
    """The programs of a network's analogies, or else its own, from the cheapest."""

    network: Network
    candidates: list[Candidate]

    @property
    def cost(self) -> float:
        return self.candidates[0].cost


def _fit_of(network: Network, scene: Scene, horizon: int) -> _Fit:
    variants = [replace(network, rules=network.rules | rules) for rules in network.analogies.values()] or [network]
    models = [model_of(variant, scene, horizon) for variant in variants]
    candidates = [Candidate(model, log_likelihood(model, network.history)) for model in models]
    return _Fit(network, sorted(candidates, key=lambda candidate: candidate.cost))


def _possible(history: History, scene: Scene, horizon: int, assumptions: Assumptions, budget: Budget) -> _Fit:
    """Each guess about what is hidden is given up in turn, until the history is possible."""
    masked = [assumptions, assumptions._replace(broad=True)] if assumptions.masks else []
    unmasked = assumptions._replace(masks={})
    for weaker in [*masked, unmasked, unmasked._replace(careful=False)]:
        if (fit := _fit_of(network_of(history, scene, weaker, budget), scene, horizon)).cost < math.inf:
            break
    return fit


def _masks_among_parents(network: Network, scene: Scene, masks: Masks) -> Masks:
    """With those by which a noisy sensor is held still: by a seen parent of its rule, or by any counter."""
    sensor_of = {state: sensor for sensor, state in network.hidden.items()}
    noisy = {sensor_of.get(name, name): parents for name, parents in network.noisy.items()}
    sensors = [name for name in noisy if isinstance(scene.percepts.get(name), Entry)]
    pairs = []
    for counter in network.counters:
        name = counter.variable.name
        pairs += [
            (network.column(name, 0), sensors),
            (network.column(name, 1)._replace(values=counter.before), sensors),
        ]
    for cause in (name for name in scene.percepts if name not in network.hidden):
        children = [name for name in sensors if any(parent.input.ref.name == cause for parent in noisy[name])]
        pairs.append((network.column(cause, 0), children))
    return with_masks(masks, network.history, scene, pairs, may_last=True)


def _with_counters(history: History, scene: Scene, horizon: int, masks: Masks, budget: Budget) -> _Fit:
    fit = _possible(history, scene, horizon, Assumptions(masks), budget)
    more = _masks_among_parents(fit.network, scene, masks)
    if sum(map(len, more.values())) > sum(map(len, masks.values())):
        # A counter may have read a sensor that it is now to mask.
        with contextlib.suppress(CyclicRulesError):
            behind = _possible(history, scene, horizon, Assumptions(more, fit.network.counters, False), budget)
            if behind.cost < fit.cost + _MASK_BITS * len(more):
                return behind
    return fit


def _older(network: Network, name: str) -> Iterator[np.ndarray]:
    history, rows = network.history, np.arange(len(network.history))
    for other in [name, *network.action_names]:
        yield from (history.lagged(other, lag) for lag in _OLDER_LAGS)
    has_changed = history.first_steps | (history.columns[name] != history.lagged(name, 1))
    for since in (history.first_steps, np.roll(has_changed, 1)):
        yield np.log2(1 + rows - np.maximum.accumulate(rows * since)).astype(int)


def _noisy_observations(network: Network) -> list[str]:
    return [name for name in network.noisy if name in network.history.columns]


def _patterned(network: Network) -> list[str]:
    """The noisy observations that go with their own past, with earlier actions, or with the time that has passed."""
    found, is_step = [], ~network.history.first_steps
    for name in _noisy_observations(network):
        series, parents = network.series[name], network.noisy[name]
        outcomes = outcomes_given(parents, series.variable, series.values)[is_step]
        code = Code(joint_of(parents, len(is_step))[is_step], outcomes)
        if max(code.saved_by(older[is_step]) for older in _older(network, name)) > _PATTERN_BITS:
            found.append(name)
    return found


def _view(network: Network, names: list[str]) -> View:
    """Without the rows of the resets, which a program's inits stand for."""
    is_step, unsure = ~network.history.first_steps, {*names, *(state.name for state in network.states)}
    given: dict[Ref, Column] = {Ref(action): network.column(action, 0) for action in network.action_names}
    given |= {p.input.ref: p for name in names for p in network.noisy[name] if p.input.ref.name not in unsure}
    columns = [column._replace(values=column.values[is_step]) for column in given.values()]
    return View(steps_of(network.history), tuple(names), columns)


def _with_latents(network: Network, view: View, found: Model, senses_at_reset: bool) -> Network:
    """With the program that the general search `found` for a view. A reset shows what its sensors make of the initial
    states, or else something unrelated."""
    states, rules, init = view.translated(found)
    names = {state.name: network.unused(f"hidden{number}") for number, state in enumerate(states, 1)}
    starts: dict[str, Expr] = {s.name: init.get(s.name) or Choice(tuple(map(Const, s.values))) for s in states}
    for name in view.observations:
        series = network.series[name]
        unrelated = fitted_rule(series.variable, [], series.values[network.history.first_steps])[0]
        starts[name] = rules[name] if senses_at_reset else unrelated
    own = {names.get(name, name): renamed(with_start(starts[name], rule), names) for name, rule in rules.items()}
    return replace(
        network,
        states=[*network.states, *(Variable(names[state.name], state.values) for state in states)],
        rules=network.rules | own,
        init=network.init | {names[state.name]: Const(state.values[0]) for state in states},
        noisy={name: parents for name, parents in network.noisy.items() if name not in view.observations},
    )


def _searched(plain: Network, scene: Scene, horizon: int, effort: Effort, seed: int) -> Iterator[_Fit]:
    view = _view(plain, (_patterned(plain) or _noisy_observations(plain))[:LARGEST_GROUP])
    if not view.observations:
        return
    learned = search(view.history, effort, seed, None, None)
    if learned.ended == "interrupted":
        raise KeyboardInterrupt
    for senses_at_reset in (False, True):
        # Its rules may close a cycle with the others, or couple too many states.
        with contextlib.suppress(CyclicRulesError, LimitError):
            yield _fit_of(_with_latents(plain, view, learned.program, senses_at_reset), scene, horizon)


def board_program(record: Record, budget: Budget, effort: Effort | None, seed: int) -> BoardProgram:
    """With an `effort`, the general search looks for what counters do not explain. The cheaper program wins."""
    scene, horizon = record.scene(), record.horizon
    history = record.history(scene)
    masks = plain_masks(history, scene)
    fit = _with_counters(history, scene, horizon, masks, budget)
    was_searched = effort is not None and bool(_patterned(fit.network))
    if effort and was_searched:
        plain = _possible(history, scene, horizon, Assumptions(masks, may_count=False), budget).network
        fit = min([fit, *_searched(plain, scene, horizon, effort, seed)], key=lambda one: one.cost)
    network, best = fit.network, fit.candidates[0]
    cells = [[network.hidden.get(name, name) for name in board] for board in scene.boards]
    clocks = [state.name for state in best.program.states if state not in network.states]
    return BoardProgram(
        models=[c.program for c in fit.candidates if c.log_likelihood >= best.log_likelihood - _RIVAL_NATS],
        alike=cells + scene.kinds,
        left_out=[*network.hidden, *clocks],
        widths=scene.widths,
        patterned=_patterned(network),
        was_searched=was_searched,
    )
