"""The usual tools for three kinds of log, each given the same training file as the learner."""

import itertools
import logging
import math
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mbuf_ppl import History, Variable
from mbuf_ppl.learning.iohmm.baum_welch import Wiring, converged, joint_column, joint_size, random_hmm
from mbuf_ppl.learning.scoring import Job

LONGEST_ORDER, MOST_STATES, RESTARTS = 3, 9, 3
SMOOTHING = 0.5
VALIDATION = 0.25


class Rival(NamedTuple):
    """`result` is a loss in bits a step, or a number of wrong steps. `bits` is (log2 n) / 2 for each free number."""

    name: str
    result: float
    bits: float | None = None


def _joint(history: History, variables: tuple[Variable, ...]) -> tuple[np.ndarray, int]:
    names = [variable.name for variable in variables]
    return joint_column(history, names), joint_size(history, names)


def _earlier(history: History, column: np.ndarray, absent: int) -> np.ndarray:
    return np.where(history.first_steps, absent, np.roll(column, 1))


def markov_chain(order: int, train: History, test: History) -> Rival:
    def steps(history: History) -> Iterator[tuple[tuple, int]]:
        (seen, size), acted = _joint(history, history.observations), _joint(history, history.actions)[0]
        past = itertools.accumulate(range(order), lambda column, _: _earlier(history, column, size), initial=seen)
        return zip(
            zip(acted.tolist(), *(column.tolist() for column in list(past)[1:]), strict=True),
            seen.tolist(),
            strict=True,
        )

    pairs, size = Counter(steps(train)), _joint(train, train.observations)[1]
    contexts = Counter(context for context, _ in steps(train))
    chances = [(pairs[step] + SMOOTHING) / (contexts[step[0]] + SMOOTHING * size) for step in steps(test)]
    return Rival(
        f"chain of order {order}", -np.log2(chances).mean(), len(contexts) * (size - 1) * math.log2(len(train)) / 2
    )


def hidden_markov(size: int, reads_last: bool, train: History, test: History) -> Rival:
    """The actions move its state. They, and perhaps the last row, also shape what it shows."""

    def flat(history: History) -> History:
        (seen, values), (acted, choices) = _joint(history, history.observations), _joint(history, history.actions)
        actions = Variable("acted", tuple(range(choices))), Variable("last", tuple(range(values + 1)))
        columns = {"acted": acted, "last": _earlier(history, seen, values), "seen": seen}
        return History(actions, (Variable("seen", tuple(range(values))),), columns, history.starts)

    train, test = flat(train), flat(test)
    job, wiring = Job(train, 0), Wiring(("acted",), {"seen": ("acted", "last")[: 1 + reads_last]})
    fits = [
        converged(job, random_hmm(wiring, train, size, job.rng), wiring.steps(train), 200, 0.05)
        for _ in range(RESTARTS)
    ]
    machine = max(fits, key=lambda fit: fit[1])[0]
    loss = -machine.log_likelihood(wiring.steps(test), SMOOTHING) / len(test) / math.log(2)
    free = machine.moves.size * (1 - 1 / size) + (machine.senses.size - size) * (1 - 1 / train.observations[0].size)
    return Rival(f"HMM of {size}" + " and the last row" * reads_last, loss, free * math.log2(len(train)) / 2)


def chain_or_hmm(train: History, test: History) -> Rival:
    """The shape that does best on the last quarter of the training steps, fitted again to all of them."""
    cut = int(len(train) * (1 - VALIDATION))
    cut = int(train.starts[abs(train.starts - cut).argmin()]) if len(train.starts) > 4 else cut
    shapes = [(markov_chain, order) for order in range(LONGEST_ORDER + 1)]
    shapes += [(hidden_markov, size, last) for size in range(2, MOST_STATES + 1) for last in (False, True)]
    method, *shape = min(shapes, key=lambda entry: entry[0](*entry[1:], train[:cut], train[cut:]).result)
    return method(*shape, train, test)


def hill_climbing(train: History, test: History) -> Rival:
    """pgmpy's search with BIC on two slices, in which only a column of the first may be a parent."""
    logging.disable(logging.WARNING)
    with warnings.catch_warnings(action="ignore"):
        import pandas as pd
        from pgmpy.estimators import ExpertKnowledge, HillClimbSearch

        names = list(train.columns)
        slices = {f"{n}{'_before' * lag}": train.lagged(n, lag)[1:].astype(str) for n in names for lag in (1, 0)}
        allowed = ExpertKnowledge(search_space=[(f"{parent}_before", child) for parent in names for child in names])
        search = HillClimbSearch(pd.DataFrame(slices).astype("category"))
        graph = search.estimate(scoring_method="bic-d", expert_knowledge=allowed, show_progress=False)
    loss = 0.0
    for name in names:
        parents = [parent.removesuffix("_before") for parent in graph.predecessors(name)]
        rows = [np.roll(joint_column(history, parents), 1)[1:] for history in (train, test)]
        counts = np.full((joint_size(train, parents), train.variables[name].size), SMOOTHING)
        np.add.at(counts, (rows[0], train.columns[name][1:]), 1)
        loss -= np.log2(counts / counts.sum(1, keepdims=True))[rows[1], test.columns[name][1:]].mean()
    return Rival("pgmpy's hill climbing", loss)


def rpni(train: History, test: History) -> Rival:
    """AALpy's state merging. A step that its machine has no move for is wrong, and leaves the state as it was."""
    from aalpy.learning_algs import run_RPNI

    def episodes(history: History) -> list[list[tuple[int, int]]]:
        steps = np.column_stack([_joint(history, history.actions)[0], _joint(history, history.observations)[0]])
        return [list(map(tuple, part.tolist())) for part in np.split(steps, history.starts[1:])]

    words = [
        (tuple(x for x, _ in episode[:end]), episode[end - 1][1])
        for episode in episodes(train)
        for end in range(1, len(episode) + 1)
    ]
    machine, wrong = run_RPNI(words, automaton_type="mealy", print_info=False), 0
    for episode in episodes(test):
        state = machine.initial_state
        for given, shown in episode:
            wrong += state.output_fun.get(given) != shown
            state = state.transitions.get(given, state)
    return Rival("AALpy's RPNI", wrong)
