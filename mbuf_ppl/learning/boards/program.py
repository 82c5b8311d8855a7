"""The program of some episodes: the network of what is perceived, with hidden states where that leaves a pattern."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...budget import Budget
from ...inference.queries import log_likelihood
from ...model import History, LimitError, Model, ModelError, Variable
from ...model.expressions import Binary, Choice, Const, Expr, If, Ref, references, renamed
from ...model.percepts import RESET, TERMINATED, TIME_UP
from ..grouping import LARGEST_GROUP
from ..scoring import Candidate, cheapest
from ..search import Effort, search
from ..structure.sketches import Column
from ..views import View
from .memory import steps_of
from .network import Network, network_of, with_start
from .occlusion import masks_of
from .perception import Scene
from .record import Record
from .tables import Code, fitted_rule, joint_of, outcomes_given

# A column has a hidden cause if something older than its parents saves this many bits on it.
_PATTERN_BITS = 20
_OLDER_LAGS = (1, 2, 3)


@dataclass(frozen=True, eq=False)
class BoardProgram:
    """`alike` has groups of variables that may well count alike: the cells of a board, or the things of a symbol.

    A utility need not read those `left_out`: the clock, and the sensors whose states are hidden behind them. `widths`
    are the scene's. The
    observations in `patterned` go with the past in a way that the program does not explain.
    """

    model: Model
    alike: list[list[str]]
    left_out: list[str]
    widths: dict[str, int]
    patterned: list[str]
    was_searched: bool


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


def _scored(network: Network, scene: Scene, horizon: int) -> Candidate:
    model = model_of(network, scene, horizon)
    return Candidate(model, log_likelihood(model, network.history))


def _possible(
    history: History, scene: Scene, horizon: int, counters: bool, budget: Budget
) -> tuple[Network, Candidate]:
    """Each guess about what is hidden is given up in turn, until the history is possible."""
    masks = masks_of(history, scene)
    for own_masks, careful in [(masks, True)] * bool(masks) + [({}, True), ({}, False)]:
        network = network_of(history, scene, own_masks, careful, counters, budget)
        if (scored := _scored(network, scene, horizon)).log_likelihood > -math.inf:
            break
    return network, scored


def _older(network: Network, name: str) -> Iterator[np.ndarray]:
    history, rows = network.history, np.arange(len(network.history))
    for other in [name, *network.action_names]:
        yield from (history.lagged(other, lag) for lag in _OLDER_LAGS)
    has_changed = history.first_steps | (history.columns[name] != history.lagged(name, 1))
    for since in (history.first_steps, np.roll(has_changed, 1)):
        yield np.log2(1 + rows - np.maximum.accumulate(rows * since)).astype(int)


def _patterned(network: Network) -> list[str]:
    """The noisy observations that go with their own past, with earlier actions, or with the time that has passed."""
    found, is_step = [], ~network.history.first_steps
    for name, parents in network.noisy.items():
        series = network.series[name]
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


def board_program(record: Record, budget: Budget, effort: Effort | None, seed: int) -> BoardProgram:
    """With an `effort`, the general search looks for what counters do not explain. The cheaper program wins."""
    scene = record.scene()
    history = record.history(scene)
    network, scored = _possible(history, scene, record.horizon, True, budget)
    was_searched = effort is not None and bool(_patterned(network))
    if effort and was_searched:
        plain = _possible(history, scene, record.horizon, False, budget)[0]
        view = _view(plain, (_patterned(plain) or list(plain.noisy))[:LARGEST_GROUP])
        learned = search(view.history, effort, seed, None, None)
        if learned.ended == "interrupted":
            raise KeyboardInterrupt
        # Its rules may close a cycle with the others, or couple too many states.
        for senses_at_reset in (False, True):
            with contextlib.suppress(ModelError, LimitError):
                deeper = _with_latents(plain, view, learned.program, senses_at_reset)
                if (better := cheapest([scored, _scored(deeper, scene, record.horizon)])) is not scored:
                    network, scored = deeper, better
    cells = [[network.hidden.get(name, name) for name in board] for board in scene.boards]
    clocks = [state.name for state in scored.program.states if state not in network.states]
    return BoardProgram(
        scored.program, cells + scene.twins, [*network.hidden, *clocks], scene.widths, _patterned(network), was_searched
    )
