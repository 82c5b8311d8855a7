"""Rules for a variable that moves by one at a time, as a position on a line or a ring does."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..model import Variable
from ..model.code import COUNTING_BITS, NODE_BITS, VALUE_BITS
from ..model.counting import Idiom, can_count, counting_rule
from ..model.expressions import Const, Expr, Flip, If, Ref
from .conditions import TINY, WEIGHT_BITS, Rows, chances_of, condition
from .formulas import Fit

# Longer jumps, up to this share of the steps, are taken for accidents of a sampled path.
_JUMPS = 0.01
# A row in which the variable moves at this share of the steps means to move it, and the rest are slips.
_MEANT = 0.3


class _Moves(NamedTuple):
    """For each row: how often the variable fell, stayed and rose, and whether it had room to fall and to rise."""

    falls: np.ndarray
    stays: np.ndarray
    rises: np.ndarray
    can_fall: np.ndarray
    can_rise: np.ndarray


def position_rules(variable: Variable, rows: Rows) -> Iterator[Fit]:
    """Each idiom that suits the counts, as it stands and with a chance that the variable slips and stays."""
    own, refs = Ref(variable.name, 1), [parent.ref for parent in rows.parents]
    if own not in refs or not can_count(variable):
        return
    for is_ring in (False, True):
        moves = _moves(rows.columns[refs.index(own)], rows.counts, is_ring)
        moved, total = moves.falls + moves.rises, rows.counts.sum()
        jumps = total - (moved + moves.stays).sum()
        if not moved.any() or jumps > _JUMPS * total:
            continue
        # Unless they are paid for, a long ring would pass for a line on which it jumps from one end to the other.
        jump_loss = float(jumps * np.log2(variable.size / _JUMPS))
        fit = _fitted(variable, rows, moves, is_ring, 0.0)
        yield Fit(fit.rule, fit.length, fit.loss + jump_loss)
        slips = moves.stays * (moved > _MEANT * (moved + moves.stays))
        if slips.any():
            slip = float(slips.sum() / (slips + moved).sum())
            fit = _fitted(variable, rows, moves, is_ring, slip, slips)
            length = VALUE_BITS["if"] + NODE_BITS["flip"] + WEIGHT_BITS + rows.parents[refs.index(own)].length
            yield Fit(If(Flip(slip), own, fit.rule), fit.length + length, fit.loss + jump_loss)


def _moves(last: np.ndarray, counts: np.ndarray, is_ring: bool) -> _Moves:
    rows, size = np.arange(len(last)), counts.shape[1]
    can_fall, can_rise = is_ring | (last > 0), is_ring | (last < size - 1)
    falls, rises = (counts[rows, (last + step) % size] for step in (-1, 1))
    return _Moves(falls * can_fall, counts[rows, last], rises * can_rise, can_fall, can_rise)


def _fitted(
    variable: Variable, rows: Rows, moves: _Moves, is_ring: bool, slip: float, slips: np.ndarray | float = 0.0
) -> Fit:
    """The rule of the steps that are not `slips`, and the loss of all. An end hides whether a move was meant."""
    stays = moves.stays - slips
    up = condition(rows, np.column_stack([moves.falls + stays, moves.rises]) * moves.can_rise[:, None])
    rising = chances_of(up.rule, rows)
    conditions = [up]
    if not moves.falls.any():
        way, falling = "up", np.zeros(len(rising))
        if up.rule == Const(True):
            way, conditions = "always", []
    elif not stays[moves.can_fall & moves.can_rise].any():
        way, falling = "either", 1 - rising
    else:
        down = condition(rows, np.column_stack([moves.rises + stays, moves.falls]) * moves.can_fall[:, None])
        way, conditions, sinking = "both", [up, down], chances_of(down.rule, rows)
        rising, falling = rising * (1 - sinking), sinking * (1 - rising)
    rising, falling = (1 - slip) * rising * moves.can_rise, (1 - slip) * falling * moves.can_fall
    outcomes = (moves.falls, falling), (moves.stays, 1 - rising - falling), (moves.rises, rising)
    loss = -sum(counts @ np.log2(np.maximum(chances, TINY)) for counts, chances in outcomes)
    rules: list[Expr] = [fit.rule for fit in conditions]
    length = COUNTING_BITS + sum(fit.length for fit in conditions)
    return Fit(counting_rule(variable, Idiom(way, is_ring), rules), length, float(loss))
