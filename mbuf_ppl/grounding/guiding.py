"""A program built around the labelled quantities themselves, for when none learned without them explains the labels."""

import numpy as np

from ..learning.chains import Evidence, Parents, drawn
from ..learning.formulas import spelling
from ..learning.layering import MOST_VALUES, SHARES, last_value, steady
from ..learning.polish import made_possible, polished
from ..learning.probabilities import tuned
from ..learning.programs import MOST_EDGES, Job, edges
from ..learning.sketches import Guess, action_columns, sketched, state_columns
from ..learning.tracking import sensors_counters
from ..model import Model, Variable
from .examples import Examples

_SWEEPS = 3
_MOST_QUANTITIES = 4


def _counts(examples: Examples, quantity: Variable, column: np.ndarray) -> np.ndarray:
    """How often each value of a column went with each label."""
    steps = examples.steps(quantity.name)
    steps = steps[column[steps] >= 0]
    counts = np.zeros((max(column.max(), 0) + 1, quantity.size))
    np.add.at(counts, (column[steps], examples.labels[quantity.name][steps]), 1)
    return counts


def _doubt(counts: np.ndarray) -> float:
    """Grows with the bits that the labels take, given the column."""
    return sum(spelling(np.column_stack([own, counts.sum(1) - own])) for own in counts.T)


def _redrawn(
    job: Job, examples: Examples, quantity: Variable, others: list[Guess], last: Guess | None, alone: bool
) -> Guess:
    """A path for one quantity, from its labels and the sensor that tells most of them, given the `others`.

    While the quantity is `alone`, the sensor's last value stands in for the quantities that have no path yet.
    """
    history = examples.history
    sensor = min(history.observations, key=lambda o: _doubt(_counts(examples, quantity, history.columns[o.name])))
    shown = history.columns[sensor.name]
    columns = state_columns(others, 0) + action_columns(history)
    movers, showing = range(len(columns)), {i for i, guess in enumerate(others) if guess.rule is None}
    if alone:
        showing.add(len(columns))
        columns.append(last_value(history, sensor))
    look = np.where(shown < 0, -1, 2 * shown + steady(history, shown))
    hunch = np.where(look < 0, -1, _counts(examples, quantity, look).argmax(1)[look]) if last is None else last.after
    evidence = Evidence(columns, shown, examples.labels[quantity.name], movers)
    chain = evidence.best_chain(job, quantity.size, hunch, Parents(showing=frozenset(showing)))
    return drawn(job, chain, Variable(f"\0guided {quantity.name}", quantity.values))


def guided(job: Job, examples: Examples) -> list[Model]:
    """Each quantity is drawn in turn given the rest, and rules are fitted to the paths. The job's history has no labels."""
    # The tamper condition comes last among the quantities, and is the easiest to see without the others.
    quantities = [q for q in reversed(examples.quantities) if 2 <= q.size <= MOST_VALUES][:_MOST_QUANTITIES]
    counters, paths = sensors_counters(job), dict[Variable, Guess]()
    for _ in range(_SWEEPS):
        for quantity in quantities:
            others = [guess for other, guess in paths.items() if other != quantity]
            alone = len(others) + 1 < len(quantities)
            paths[quantity] = _redrawn(job, examples, quantity, counters + others, paths.get(quantity), alone)
    programs = dict.fromkeys(sketched(job.history, [*counters, *paths.values()], share) for share in SHARES)
    possible = [made_possible(job, program) for program in programs if edges(program) <= MOST_EDGES]
    fitted = sorted((tuned(job, program, 3) for program in possible if program), key=lambda found: found.cost)
    shorter = [polished(job, best.program) for best in fitted[:1]]
    return [found.program for found in [*fitted[:1], *shorter] if found]
