"""Programs in layers: counters that the actions move, a mask under which a sensor sticks, and a noisy state behind."""

from collections.abc import Sequence

import numpy as np

from ...model import History, Model, Variable
from ...model.code import NODE_BITS
from ...model.expressions import Ref
from ...synthesis.terms import Input
from ..local_search.edits import coins
from ..local_search.polish import made_possible
from ..local_search.probabilities import tuned
from ..scoring import ENOUGH_STEPS, MOST_EDGES, MOST_STATES, Candidate, Job, edges, joint_states
from .chains import Evidence, Parents, drawn
from .counter_search import sensors_counters
from .sketches import SHARES, Column, Guess, action_columns, rule_from, sketched, state_columns

# A chain's work grows with the square of its values.
MOST_VALUES = 6
_MOST_CHAINS = 8
# A sensor that keeps its value for this many steps is first taken to be stuck.
_STEADY_STEPS = 6
# A mask is sought only for a sensor that seems stuck at more than this share of the steps.
_STUCK_SHARE = 0.2


def steady(history: History, shown: np.ndarray) -> np.ndarray:
    """Whether each step is in a long run of the value that has most such runs."""
    changes = history.first_steps | (shown != np.roll(shown, 1))
    runs = changes.cumsum() - 1
    long = (np.bincount(runs)[runs] >= _STEADY_STEPS) & (shown >= 0)
    return long & (shown == np.bincount(shown[long], minlength=1).argmax())


def last_value(history: History, sensor: Variable) -> Column:
    last = np.where(history.first_steps, -1, history.lagged(sensor.name, 1))
    return Column(Input(Ref(sensor.name, 1), sensor, NODE_BITS["state"]), last)


def _mask(job: Job, sensor: Variable, known: Sequence[Guess]) -> Guess:
    """A Boolean state that changes how a sensor follows its own last value."""
    history, shown = job.history, job.history.columns[sensor.name]
    columns = state_columns(known, 0) + action_columns(history)
    evidence = Evidence([*columns, last_value(history, sensor)], shown, np.full(len(history), -1), range(len(columns)))
    chain = evidence.best_chain(job, 2, steady(history, shown).astype(int), Parents(showing=frozenset([len(columns)])))
    return drawn(job, chain, Variable("\0mask of a sensor"))


def _behind(job: Job, sensor: Variable, known: Sequence[Guess]) -> list[Guess]:
    """A state that remembers something for a sensor, if that predicts it better than the known columns do."""
    shown = job.history.columns[sensor.name]
    columns = state_columns(known, 0) + action_columns(job.history)
    plain = rule_from(sensor, columns, shown)
    if not coins(plain.rule):
        return []
    evidence = Evidence(columns, shown, np.full(len(shown), -1), range(len(columns)))
    # What a known state does to the sensor, it may do directly or through the new state. The search starts from both.
    switches = frozenset(i for i, guess in enumerate(known) if guess.variable.size == 2)
    starts = dict.fromkeys([Parents(showing=switches), Parents()])
    chain = min((evidence.best_chain(job, sensor.size, shown, start) for start in starts), key=lambda c: c.cost)
    return [drawn(job, chain, Variable(f"\0behind {sensor.name}", sensor.values))] if chain.cost < plain.cost else []


def _layered(job: Job) -> list[Model]:
    """Programs for the job's history, without a mask and with one. There are none if neither layer is found."""
    history, counters = job.history, sensors_counters(job)
    sensors = [o for o in history.observations if 2 <= o.size <= MOST_VALUES and history.columns[o.name].max() >= 0]

    def built_on(guesses: list[Guess]) -> list[Model]:
        for sensor in sensors[:_MOST_CHAINS]:
            guesses = guesses + _behind(job, sensor, guesses)
        return [sketched(history, guesses, share) for share in SHARES]

    programs = built_on(counters) if counters else []
    sticky = [o for o in sensors if steady(history, history.columns[o.name]).mean() > _STUCK_SHARE]
    if sticky and (not programs or any(map(coins, programs[0].rules.values()))):
        programs += built_on([*counters, _mask(job, sticky[0], counters)])
    return list(dict.fromkeys(programs))


def best_layered(job: Job) -> Candidate | None:
    """The best of those programs, with its probabilities fitted."""
    beginning = job.on(job.history[:ENOUGH_STEPS])
    programs = [p for p in _layered(beginning) if joint_states(p) <= MOST_STATES and edges(p) <= MOST_EDGES]
    found = [tuned(job, possible, 2) for program in programs if (possible := made_possible(job, program))]
    return min(found, key=lambda candidate: candidate.cost, default=None)
