"""What ends a log's episodes: a column that says so, or an event that is seen only at their last steps."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..model import History, Model, Variable, limits
from ..model.evaluation import balanced
from ..model.expressions import Binary, Const, Expr, Ref, Unary
from ..model.percepts import RESET, TERMINATED
from ..model.printing import expression_text

# An event ends episodes if so many of its steps would be last ones with less than this chance.
_COINCIDENCE = 1e-9
# Once one does, it is known that events end episodes, and a further one needs less evidence: but it must recur.
_FURTHER_COINCIDENCE = 0.05
# Events on two columns at once are tried in logs of up to this many columns.
_PAIRED_COLUMNS = 16


class Ending(NamedTuple):
    """`ends` is None for a log of a world that goes on."""

    ends: Expr | None = None
    horizon: int | None = None
    warnings: tuple[str, ...] = ()

    def applied(self, program: Model) -> Model:
        return program if self.ends is None else replace(program, ends=self.ends, horizon=self.horizon)


def _is_value(variable: Variable, index: int) -> Expr:
    if variable.kind == "Boolean":
        return Ref(variable.name) if index else Unary("not", Ref(variable.name))
    return Binary("==", Ref(variable.name), Const(variable.values[index]))


def _last_events(history: History, lasts: np.ndarray) -> Iterator[tuple[Expr, np.ndarray]]:
    """Each event that holds at last steps only, the simplest first, with the episodes that it ends."""
    variables = [*history.observations, *history.actions]
    pairs = itertools.combinations(variables, 2) if len(variables) <= _PAIRED_COLUMNS else ()
    for group in (*((variable,) for variable in variables), *pairs):
        shape = [variable.size + 1 for variable in group]
        codes = np.ravel_multi_index([history.columns[v.name].astype(np.int64) + 1 for v in group], shape)
        for code in np.setdiff1d(codes[lasts], np.delete(codes, lasts)).tolist():
            indices = [int(digit) - 1 for digit in np.unravel_index(code, shape)]
            if min(indices) >= 0:
                yield balanced("and", list(map(_is_value, group, indices))), codes[lasts] == code


def _cover(events: list[tuple[Expr, np.ndarray]], wanted: np.ndarray) -> list[tuple[Expr, np.ndarray]]:
    """Few of the events, which between them end as many of the `wanted` episodes as can be."""
    chosen = []
    while events and (best := max(events, key=lambda event: (event[1] & wanted).sum()))[1][wanted].any():
        chosen.append(best)
        wanted = wanted & ~best[1]
    return chosen


def ending_of(history: History) -> Ending:
    lasts = np.append(history.starts[1:], len(history)) - 1
    has_reset = Variable(RESET) in history.actions and np.array_equal(history.columns[RESET], history.first_steps)
    lengths = lasts + 1 - history.starts - has_reset
    # The log may have stopped in the middle of its last episode.
    is_short = (lengths < lengths.max()) & (lasts < lasts[-1])
    is_flagged = Variable(TERMINATED) in history.observations
    ends: Expr | None = Const(False) if has_reset and len(lasts) > 1 else None
    is_ended, warnings = np.zeros(len(lasts), bool), []
    if is_flagged and not (np.delete(history.columns[TERMINATED], lasts) > 0).any():
        ends, is_ended = Ref(TERMINATED), history.columns[TERMINATED][lasts] > 0
        if 1 < (lengths == lengths.max()).sum() == is_ended[lengths == lengths.max()].sum() and lengths.max() > 1:
            warnings.append(
                f"every episode of {lengths.max()} steps is marked {TERMINATED}; if that is a time limit, mark it "
                "truncated instead, or the program may end at random"
            )
    elif is_short.any() and (events := _cover(list(_last_events(history, lasts)), is_short)):
        chances = [(len(lasts) / len(history)) ** int(at.sum()) for _, at in events]
        if chances[0] < _COINCIDENCE:
            likely = (event for event, chance in zip(events, chances, strict=True) if chance < _FURTHER_COINCIDENCE)
            events = [(event, at) for event, at in likely if at.sum() > 1]
            ends, is_ended = balanced("or", [event for event, _ in events]), np.any([at for _, at in events], axis=0)
            warnings.append(f"episodes plainly end when {expression_text(ends):.200}, so the program ends there too")
    if ends is None:
        return Ending()
    if unexplained := int((is_short & ~is_ended).sum()):
        warnings.append(
            f"{unexplained} of {len(lasts)} episodes stop early for no reason that the log shows, and the program does "
            f"not end there; say which ended in a column `{TERMINATED}`"
        )
    is_limit = ((lengths == lengths.max()) & ~is_ended).any() and len(lasts) > 1
    is_limit |= (lengths == lengths.max()).sum() > 1 and not is_short.any()
    return Ending(
        ends, int(lengths.max()) if is_limit and 0 < lengths.max() <= limits.HORIZON else None, tuple(warnings)
    )
