"""Other ways to code the states of a path: the moves that recoding searches among."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..programs import hidden
from ..scoring import MOST_STATES, ROUNDING, Job
from .paths import Encoding, Path, distinct_rows, encoding_of

# What a state shows, or where it leads, is looked at under this many joint actions.
MOST_CONTEXTS = 8
# Among features that tell about as much apart, chance decides, with a slight favour to the earlier and simpler.
_JITTER, _FAVOUR = 0.25, 0.02
# A derived code may have this many times as many joint values as the path has states.
_MOST_WASTE = 8
# The kinds of move whose number grows fastest are tried only up to these sizes.
_MOST_VALUES_SWAPPED, _MOST_STATES_INVERTED, _MOST_STATES_SWAPPED = 6, 40, 16
# States lie on a line or a ring although this share of the moves skips over some.
_STRAY_SHARE = 0.02


def _with_column(encoding: Encoding, index: int, column: np.ndarray, values: tuple | None = None) -> Encoding:
    codes, variables = encoding.codes.copy(), list(encoding.variables)
    codes[index] = column
    variables[index] = variables[index] if values is None else hidden(index, values)
    return replace(encoding, variables=tuple(variables), codes=codes)


def _loses_nothing(codes: np.ndarray) -> bool:
    return len(set(map(bytes, np.ascontiguousarray(codes.T)))) == codes.shape[1]


def _usual(states: np.ndarray, values: np.ndarray, weights: np.ndarray, count: int, size: int) -> np.ndarray:
    """The commonest value at each state, or -1 where there is none."""
    table = np.bincount(states * size + values, weights, count * size).reshape(count, size)
    return np.where(table.any(1), table.argmax(1), -1)


def features(encoding: Encoding) -> Iterator[tuple[np.ndarray, tuple]]:
    """Functions of the joint state that may make good variables: what it shows, what comes next, what came before."""
    path, moves = encoding.path, encoding.path.moves
    sources = [(t, t.states, t.outcomes, o.values) for t, o in zip(path.senses, path.history.observations, strict=True)]
    for variable, code in zip(encoding.variables, encoding.codes, strict=True):
        sources += [(moves, moves.states, code[moves.outcomes], variable.values)]
        sources += [(moves, moves.outcomes, code[moves.states], variable.values)]
    sources += [
        (moves, moves.outcomes, c, a.variable.values) for a, c in zip(moves.actions, moves.choices, strict=True)
    ]
    for tally, states, values, domain in sources:
        contexts = distinct_rows(tally.choices)[1]
        for context in range(min(contexts.max(initial=-1) + 1, MOST_CONTEXTS)):
            at = contexts == context
            usual = _usual(states[at], values[at], tally.weights[at], path.count, len(domain))
            if len(set(usual.tolist()) - {-1}) > 1:
                yield np.maximum(usual, 0), domain


def derived(job: Job, path: Path) -> Encoding | None:
    """Variables built up from what the states show: each is what another will be next, or was before."""
    encoding = Encoding(path, (), np.zeros((0, path.count), np.int32))
    while not (encoding.variables and _loses_nothing(encoding.codes)):
        cells = distinct_rows(encoding.codes)[1]
        options = list(features(encoding))
        # Prefer what tells most states apart for its size.
        gains = [_entropy(cells * len(domain) + column) - _entropy(cells) for column, domain in options]
        merits = [
            gain / np.log2(len(d)) + _JITTER * job.rng.random() - _FAVOUR * i if gain > ROUNDING else -np.inf
            for i, (gain, (_, d)) in enumerate(zip(gains, options, strict=True))
        ]
        if max(merits, default=-np.inf) == -np.inf:
            return None
        column, domain = options[int(np.argmax(merits))]
        variables = (*encoding.variables, hidden(len(encoding.variables), domain))
        encoding = Encoding(path, variables, np.vstack([encoding.codes, column]).astype(np.int32))
        if np.prod([variable.size for variable in variables]) > min(_MOST_WASTE * path.count, MOST_STATES):
            return None
    return encoding


def lined_up(path: Path) -> Encoding | None:
    """One variable that numbers the states along a line or round a ring, if they lie on one.

    The slowest mode of a walk on a line rises from one end to the other, and the two slowest on a ring are a sine and
    a cosine.
    """
    moves, count = path.moves, path.count
    flows = np.zeros((count, count))
    np.add.at(flows, (moves.states, moves.outcomes), moves.weights * (moves.states != moves.outcomes))
    directed, flows = flows, flows + flows.T
    if count <= 2 or not flows.any(1).all():
        return None
    # The root keeps a seldom visited end from being cut off as a mode of its own.
    links = np.sqrt(flows) * (flows > _STRAY_SHARE * np.minimum.outer(flows.sum(1), flows.sum(1)))
    modes = np.linalg.eigh(np.diag(links.sum(1)) - links)[1]
    for key in (modes[:, 1], np.arctan2(modes[:, 1], modes[:, 2])):
        places = np.argsort(np.argsort(key))
        is_near = np.isin(np.subtract.outer(places, places) % count, (1, count - 1))
        if flows[~is_near].sum() <= _STRAY_SHARE * flows.sum():
            places = _turned(path, places, directed)
            return Encoding(path, (hidden(0, tuple(range(count))),), places[None].astype(np.int32))
    return None


def _turned(path: Path, places: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """So that they mostly count upward, and a ring begins where the first sensor changes. `flows` is [from, to]."""
    count, senses = path.count, path.senses[0]
    steps = -np.subtract.outer(places, places) % count
    places = places if flows[steps == 1].sum() >= flows[steps == count - 1].sum() else count - 1 - places
    order = np.argsort(places)
    if not flows[order[-1], order[0]]:
        return places
    shown = _usual(senses.states, senses.outcomes, senses.weights, count, path.history.observations[0].size)[order]
    return (places - np.argmin(shown - np.roll(shown, 1))) % count


def _entropy(labels: np.ndarray) -> float:
    shares = np.unique(labels, return_counts=True)[1] / len(labels)
    return float(-shares @ np.log2(shares))


def _relabellings(encoding: Encoding, index: int) -> Iterator[np.ndarray]:
    """Orders for the values of a many-valued variable: shifted, reversed, and along its usual successors."""
    size, code, moves = encoding.variables[index].size, encoding.codes[index], encoding.path.moves
    yield from ((sign * np.arange(size) + shift) % size for sign in (1, -1) for shift in range(size))
    contexts = distinct_rows(moves.choices)[1]
    for context in range(min(contexts.max() + 1, MOST_CONTEXTS)):
        at = (contexts == context) & (code[moves.states] != code[moves.outcomes])
        successor = _usual(code[moves.states][at], code[moves.outcomes][at], moves.weights[at], size, size)
        yield np.argsort(traversal(successor))
    for i, j in itertools.combinations(range(size if size <= _MOST_VALUES_SWAPPED else 0), 2):
        yield np.array([j if k == i else i if k == j else k for k in range(size)])


def traversal(successor: np.ndarray, start: int | None = None) -> list[int]:
    """Every state once, following `successor` for as long as it leads somewhere new."""
    order: dict[int, None] = {}
    heads = sorted(range(len(successor)), key=lambda state: (state != start, state in successor))
    for state in heads:
        while state >= 0 and state not in order:
            order[state] = None
            state = int(successor[state])
    return list(order)


def recodings(job: Job, encoding: Encoding) -> Iterator[Encoding]:
    """Changes to the codes alone, the simplest kinds first and at random within a kind."""
    codes, variables, rng = encoding.codes, encoding.variables, job.rng
    bits = [i for i, variable in enumerate(variables) if variable.kind == "Boolean"]
    pairs = list(itertools.permutations(bits, 2))
    first: list[tuple[int, np.ndarray, tuple | None]] = [(i, 1 - codes[i], None) for i in bits] + [
        (i, codes[i] ^ codes[j], None) for i, j in pairs
    ]
    found = {(column.tobytes(), domain): column for column, domain in features(encoding)}
    first += [(i, c, d) for (_, d), c in found.items() for i, v in enumerate(variables) if v.size == len(d)]
    for i, variable in enumerate(variables):
        if variable.kind != "Boolean":
            first += [(i, order[codes[i]], tuple(range(variable.size))) for order in _relabellings(encoding, i)]
            first += [
                (i, (codes[i] + s * c) % variable.size, None) for j, c in enumerate(codes) if j != i for s in (1, -1)
            ]
    second: list[tuple[int, np.ndarray, tuple | None]] = [(i, codes[i] ^ codes[j] ^ 1, None) for i, j in pairs]
    for j, k in itertools.combinations(bits, 2):
        gates = [(codes[j] ^ p) & (codes[k] ^ q) for p in (0, 1) for q in (0, 1)] + [codes[j] ^ codes[k]]
        second += [(i, codes[i] ^ gate, None) for i in bits for gate in gates]
    second += [
        (i, codes[i] ^ (np.arange(codes.shape[1]) == k), None)
        for i in bits
        for k in range(min(codes.shape[1], _MOST_STATES_INVERTED))
    ]
    seen = {(i, code.tobytes(), v.values) for i, (code, v) in enumerate(zip(codes, variables, strict=True))}
    for moves in (first, second):
        for (i, j), mixed, flipped in itertools.product(pairs if moves is second else (), (0, 1), (0, 1)):
            if mixed or (flipped and i < j):
                yield _with_column(_with_column(encoding, i, codes[i] ^ codes[j] * mixed ^ flipped), j, 1 - codes[j])
        for position in rng.permutation(len(moves)):
            i, column, domain = moves[position]
            changed = _with_column(encoding, i, column, domain)
            key = (i, changed.codes[i].tobytes(), changed.variables[i].values)
            if key not in seen and _loses_nothing(changed.codes):
                seen.add(key)
                yield changed
    for k, m in itertools.combinations(range(codes.shape[1] if codes.shape[1] <= _MOST_STATES_SWAPPED else 0), 2):
        swapped = codes.copy()
        swapped[:, [k, m]] = codes[:, [m, k]]
        yield replace(encoding, codes=swapped)


def reshapings(job: Job, encoding: Encoding) -> Iterator[Encoding]:
    """Changes to the set of variables: one fewer, one more, one shifted in time."""
    path, codes = encoding.path, encoding.codes
    domains = [variable.values for variable in encoding.variables]

    def regrouped(domains: list[tuple], codes: np.ndarray) -> Encoding:
        return Encoding(path, tuple(hidden(i, values) for i, values in enumerate(domains)), codes, encoding.share)

    for i in range(len(domains)):
        rest = np.delete(codes, i, 0)
        if len(rest) and _loses_nothing(rest):
            yield regrouped(domains[:i] + domains[i + 1 :], rest)
    if np.prod([len(values) for values in domains]) * 2 <= MOST_STATES:
        for column, domain in {column.tobytes(): (column, domain) for column, domain in features(encoding)}.values():
            if not (codes == column).all(1).any():
                yield regrouped([*domains, domain], np.vstack([codes, column]).astype(np.int32))


def shifted(encoding: Encoding) -> Iterator[Encoding]:
    """Changes that need the steps themselves: a variable moved a step in time, or xored with an action."""
    path, history = encoding.path, encoding.path.history
    before, after = encoding.codes[:, path.before], encoding.codes[:, path.after]
    bits = [a.variable.name for t in (path.moves, *path.senses) for a in t.actions if a.variable.kind == "Boolean"]
    for i, variable in enumerate(encoding.variables):
        pairs = [(after[i], np.where(np.roll(history.first_steps, -1), after[i], np.roll(after[i], -1)))]
        pairs.append((np.where(history.first_steps, before[i], np.roll(before[i], 1)), before[i]))
        for name in dict.fromkeys(bits if variable.kind == "Boolean" else ()):
            pairs.append((before[i] ^ history.lagged(name, 1), after[i] ^ history.columns[name]))
        for pair in pairs:
            changed = before.copy(), after.copy()
            changed[0][i], changed[1][i] = pair
            yield replace(encoding_of(history, [v.values for v in encoding.variables], *changed), share=encoding.share)
