"""A short Boolean rule, with its coins, for a table of counts."""

import math
from functools import lru_cache, partial, reduce
from typing import NamedTuple

import numpy as np

from ..kernels import kernel
from ..model.code import NODE_BITS
from ..model.expressions import Binary, Const, Expr, Flip, If, Unary

NOT, AND, XOR, EQUALS, IF = (float(NODE_BITS[node]) for node in ("not", "and", "xor", "==", "if"))
CONSTANT, COIN = NODE_BITS["constant"] + 3.0, NODE_BITS["flip"] + 6.0
# The search takes 4^atoms steps. Past the second number, it is run only after pairs of atoms have been merged.
MOST_ATOMS, _UNMERGED_ATOMS = 8, 5
_CONSTANT, _COIN, _NOT, _ATOM, _XOR, _EQUALS, _IF, _AND, _OR, _AND_NOT, _OR_NOT = range(11)
# A choice is kept as kind * _KIND + atom, with _NEGATED added if the atom is.
_KIND, _NEGATED = 2 * MOST_ATOMS, MOST_ATOMS
# Two atoms merge in one of four ways with `and`, or with `xor`. Between merges that lose the same, these prefer the
# one with fewer negations.
_XOR_FORM, _FORM_TIES = 4, (0.0, 0.01, 0.01, 0.002, 0.001)
# A merge may lose these bits, and these for each mixed row, as chance alone would make it.
_CHANCE_BITS, _CHANCE_BITS_A_ROW = 3.0, 0.8
# The guess at the length of a rule that is not worked out: these bits, times its rows to this power.
_GUESS_BITS, _GUESS_POWER = 3.0, 0.85
# Two rates of noise are tried if they differ by this share of the common one. They are sought among this many cuts.
_LOPSIDED, _MOST_CUTS = 0.3, 32
_RAREST_COIN, _RAREST_LEVEL = 1e-7, 1e-12
_FORBIDDEN, _ROUNDING = 1e9, 1e-7


class Fit(NamedTuple):
    """A rule, an estimate of its length, and the bits that it takes to spell the counts with it."""

    rule: Expr
    length: float
    loss: float

    @property
    def cost(self) -> float:
        return self.length + self.loss


class Atom(NamedTuple):
    """A condition that a rule may use, as (itself, its negation), with the length of each."""

    forms: tuple[Expr, Expr]
    lengths: tuple[float, float]


def atom(expr: Expr, length: float) -> Atom:
    return Atom((expr, Unary("not", expr)), (length, length + NOT))


def coin(heads: float, total: float) -> Flip:
    return Flip(min(max(float(heads / total), _RAREST_COIN), 1 - _RAREST_COIN) if total else 0.5)


def boolean_rule(atoms: tuple[Atom, ...], counts: np.ndarray, rough: bool = False) -> Fit:
    """`counts` is [joint value of the atoms, the first most significant; false or true].

    If `rough`, a rule on many atoms is not worked out: its length is a guess, and it only names what it reads.
    """
    return _boolean_rule(atoms, counts.astype(float).tobytes(), rough)


@lru_cache(maxsize=2**13)
def _boolean_rule(atoms: tuple[Atom, ...], raw: bytes, rough: bool) -> Fit:
    counts = np.frombuffer(raw).reshape(-1, 2).copy()
    fits = [_with_best_noise(atoms, counts)] if len(atoms) <= _UNMERGED_ATOMS else []
    # A tree tests one atom at a time, so pairs that matter only through one `and` or `xor` become one atom first.
    merged = atoms
    while len(merged) > 2:
        if rough and len(merged) > MOST_ATOMS:
            break
        harm, i, j, form, table = _best_merge(counts, len(merged))
        if harm > 0 and len(merged) <= MOST_ATOMS:
            break
        merged, counts = (
            (*(a for k, a in enumerate(merged) if k not in (i, j)), _joined(merged[i], merged[j], form)),
            table,
        )
    if rough and len(merged) > _UNMERGED_ATOMS:
        named = reduce(partial(Binary, "xor"), (a.forms[0] for a in merged))
        return Fit(
            named,
            sum(a.lengths[0] + AND for a in merged) + _GUESS_BITS * counts.any(1).sum() ** _GUESS_POWER,
            spelling(counts),
        )
    if len(merged) < len(atoms) or not fits:
        fits.append(_with_best_noise(merged, counts))
    return min(fits, key=lambda fit: fit.cost)


def _joined(x: Atom, y: Atom, form: int) -> Atom:
    """Form 4 is x xor y. Forms 0 to 3 are x and y, where bit 1 negates x and bit 0 negates y."""
    i, j = (form >> 1, form & 1) if form < _XOR_FORM else (0, 0)
    same, opposite = x.lengths[i] + y.lengths[j], x.lengths[1 - i] + y.lengths[1 - j]
    if form == _XOR_FORM:
        pair = x.forms[0], y.forms[0]
        return Atom((Binary("xor", *pair), Binary("==", *pair)), (XOR + same, EQUALS + same))
    both, either = Binary("and", x.forms[i], y.forms[j]), Binary("or", x.forms[1 - i], y.forms[1 - j])
    forms = (
        both if same <= opposite + NOT else Unary("not", either),
        either if opposite <= same + NOT else Unary("not", both),
    )
    return Atom(forms, (AND + min(same, opposite + NOT), AND + min(opposite, same + NOT)))


def _with_best_noise(atoms: tuple[Atom, ...], counts: np.ndarray) -> Fit:
    """The best of: coins at the leaves; one coin on top that inverts the result; a coin for each result."""
    lengths = np.array([a.lengths for a in atoms], float).reshape(-1, 2)

    def solve(losses: np.ndarray, coins: bool) -> tuple[Expr, float, np.ndarray]:
        cost, choices, sums, truth = _shortest_tree(losses, lengths, coins)
        return _tree(choices, sums, atoms, 0, 0), cost, truth

    rule, cost, _ = solve(counts, coins=True)
    total, errors = counts.sum(), counts.min(1).sum()
    loss = spelling(counts) if errors else 0.0
    best = Fit(rule, cost - loss, loss)
    if not errors or isinstance(rule, Flip):
        return best
    low, high = _two_levels(counts)
    for levels in [(errors / total, 1 - errors / total)] + [(low, high)] * bool(
        abs(low + high - 1) > _LOPSIDED * errors / total
    ):
        prices = -np.log2(np.clip([[1 - levels[1], 1 - levels[0]], [levels[1], levels[0]]], _RAREST_LEVEL, 1))
        losses = counts @ prices
        rule, cost, truth = solve(losses, coins=False)
        length = cost - losses[truth, 0].sum() - losses[~truth, 1].sum()
        fit = _wrapped(rule, length, counts[~truth].sum(0).tolist(), counts[truth].sum(0).tolist())
        best = fit if fit.cost < best.cost + _ROUNDING else best
    return best


def _wrapped(rule: Expr, length: float, when_false: list[float], when_true: list[float]) -> Fit:
    def bits(no: float, yes: float) -> float:
        return sum(n * math.log2((no + yes) / n) for n in (no, yes) if n > 0)

    wrong, right = when_false[1] + when_true[0], when_false[0] + when_true[1]
    low, high = coin(when_false[1], sum(when_false)), coin(when_true[1], sum(when_true))
    apart = bits(*when_false) + bits(*when_true)
    fits = [
        Fit(Binary("xor", rule, coin(wrong, wrong + right)), length + XOR + COIN, bits(wrong, right)),
        Fit(If(rule, high, low), length + IF + 2 * COIN, apart),
    ]
    if not when_true[0]:
        fits.append(Fit(Binary("or", rule, low), length + AND + COIN, apart))
    if not when_false[1]:
        fits.append(Fit(Binary("and", rule, high), length + AND + COIN, apart))
    return min(fits, key=lambda fit: fit.cost)


def _tree(choices: np.ndarray, sums: np.ndarray, atoms: tuple[Atom, ...], case: int, negated: int) -> Expr:
    kind, i = divmod(int(choices[case, negated]), _KIND)
    if kind == _CONSTANT:
        return Const(bool(i))
    if kind == _COIN:
        return coin(sums[case, 1 - negated], sums[case, 0] + sums[case, 1])

    def below(digit: int, sign: int = negated) -> Expr:
        return _tree(choices, sums, atoms, case + digit * 4 ** (len(atoms) - 1 - i % _NEGATED), sign)

    if kind == _NOT:
        return Unary("not", below(0, 1 - negated))
    yes, no = atoms[i % _NEGATED].forms
    if kind == _ATOM:
        return no if i >= _NEGATED else yes
    if kind in (_XOR, _EQUALS):
        return Binary("xor", yes, below(1)) if kind == _XOR else Binary("==", yes, below(1, 1 - negated))
    if kind == _IF:
        return If(no, below(2), below(3)) if i >= _NEGATED else If(yes, below(3), below(2))
    op, test, digit = {_AND: ("and", yes, 3), _OR: ("or", yes, 2), _AND_NOT: ("and", no, 2), _OR_NOT: ("or", no, 3)}[
        kind
    ]
    return Binary(op, test, below(digit))


@kernel(nogil=True)
def _bits(no: float, yes: float) -> float:
    return no * np.log2((no + yes) / no) + yes * np.log2((no + yes) / yes) if no > 0 and yes > 0 else 0.0


@kernel(nogil=True)
def spelling(counts: np.ndarray) -> float:
    """The bits of the counts if each row had a coin of its own."""
    total = 0.0
    for row in range(len(counts)):
        total += _bits(counts[row, 0], counts[row, 1])
    return total


@kernel(nogil=True)
def _two_levels(counts: np.ndarray) -> tuple[float, float]:
    """The two rates of true that best describe the rows."""
    best, low, high = np.inf, 0.0, 1.0
    for cut in range(0, len(counts), 1 + len(counts) // _MOST_CUTS):
        sums = np.zeros((2, 2))
        for row in range(len(counts)):
            side = int(counts[row, 1] * counts[cut, 0] > counts[cut, 1] * counts[row, 0])
            sums[side, 0] += counts[row, 0]
            sums[side, 1] += counts[row, 1]
        if sums[0, 0] > 0 and sums[1, 1] > 0 and spelling(sums) < best:
            best, low, high = (
                spelling(sums),
                sums[0, 1] / (sums[0, 0] + sums[0, 1]),
                sums[1, 1] / (sums[1, 0] + sums[1, 1]),
            )
    return low, high


@kernel(nogil=True)
def _best_merge(counts: np.ndarray, atoms: int) -> tuple[float, int, int, int, np.ndarray]:
    """The pair of atoms, and the function of them, that loses least. The new atom is the last of the table."""
    table, best_table = np.zeros((len(counts) // 2, 2)), np.zeros((len(counts) // 2, 2))
    best, best_i, best_j, best_form = np.inf, 0, 0, 0
    for i in range(atoms):
        for j in range(i + 1, atoms):
            high, low = atoms - 1 - i, atoms - 1 - j
            for form in range(_XOR_FORM + 1):
                table[:] = 0
                for row in range(len(counts)):
                    x, y = row >> high & 1, row >> low & 1
                    rest = (row >> (high + 1) << high) | (row & ((1 << high) - 1))
                    rest = (rest >> (low + 1) << low) | (rest & ((1 << low) - 1))
                    cell = 2 * rest + (x ^ y if form == _XOR_FORM else (x ^ (form >> 1)) & (y ^ (form & 1)))
                    table[cell, 0] += counts[row, 0]
                    table[cell, 1] += counts[row, 1]
                bits = spelling(table) + _FORM_TIES[form]
                if bits < best:
                    best, best_i, best_j, best_form, table, best_table = bits, i, j, form, best_table, table
    allowance = _CHANCE_BITS
    for row in range(len(counts)):
        allowance += _CHANCE_BITS_A_ROW * (counts[row, 0] > 0 and counts[row, 1] > 0)
    return best - spelling(counts) - allowance, best_i, best_j, best_form, best_table


@kernel(nogil=True)
def _shortest_tree(
    table: np.ndarray, lengths: np.ndarray, coins: bool
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Dynamic programming over cases, in which each atom is 0: free, 1: xored out of the target, 2: false, 3: true.

    With `coins`, `table` holds counts, and a constant must make no error. Without, `table[row, 1 - v]` is the loss
    of answering v. Returns the cost, each case's choice and sums, and the tree's answer for each row.
    """
    atoms = len(lengths)
    cases = 4**atoms
    sums, wrong = np.zeros((cases, 2)), np.zeros((cases, 2))
    cost, choices = np.zeros((cases, 2)), np.zeros((cases, 2), np.int64)
    for case in range(cases - 1, -1, -1):
        row, open_atom = 0, -1
        for i in range(atoms):
            digit = case >> 2 * (atoms - 1 - i) & 3
            row, open_atom = 2 * row + (digit & 1), i if digit < 2 else open_atom
        for v in range(2):
            if open_atom < 0:
                sums[case, v] = table[row, v]
            else:
                step = 4 ** (atoms - 1 - open_atom)
                digit = case // step & 3
                sums[case, v] = sums[case + (2 - digit) * step, v] + sums[case + (3 - digit) * step, v ^ digit]
        for v in range(2):
            wrong[case, v] = sums[case, 1 - v] * (_FORBIDDEN if coins else 1)
        tossed = COIN + _bits(sums[case, 0], sums[case, 1]) if coins else np.inf
        for sign in range(2):
            v = int(wrong[case, 1 ^ sign] < wrong[case, sign])
            best, choice = CONSTANT + wrong[case, v ^ sign], _KIND * _CONSTANT + v
            if tossed < best:
                best, choice = tossed, _KIND * _COIN
            for i in range(atoms):
                step = 4 ** (atoms - 1 - i)
                if case // step & 3:
                    continue
                xored, false, true = case + step, case + 2 * step, case + 3 * step
                yes, no = lengths[i, 0], lengths[i, 1]
                options = (
                    (yes + wrong[xored, sign], _KIND * _ATOM),
                    (no + wrong[xored, 1 - sign], _KIND * _ATOM + _NEGATED),
                    (XOR + yes + cost[xored, sign], _KIND * _XOR),
                    (EQUALS + yes + cost[xored, 1 - sign], _KIND * _EQUALS),
                    (AND + yes + wrong[false, sign] + cost[true, sign], _KIND * _AND),
                    (AND + yes + wrong[true, 1 - sign] + cost[false, sign], _KIND * _OR),
                    (AND + no + wrong[true, sign] + cost[false, sign], _KIND * _AND_NOT),
                    (AND + no + wrong[false, 1 - sign] + cost[true, sign], _KIND * _OR_NOT),
                    (IF + min(yes, no) + cost[true, sign] + cost[false, sign], _KIND * _IF + _NEGATED * (no < yes)),
                )
                for bits, option in options:
                    if bits < best - _ROUNDING:
                        best, choice = bits, option + i
            cost[case, sign], choices[case, sign] = best, choice
        for sign in range(2):
            if NOT + cost[case, 1 - sign] < cost[case, sign]:
                cost[case, sign], choices[case, sign] = NOT + cost[case, 1 - sign], _KIND * _NOT
    truth = np.zeros(len(table), np.bool_)
    for row in range(0 if coins else len(table)):
        truth[row] = _answer(choices, atoms, row)
    return cost[0, 0], choices, sums, truth


@kernel(nogil=True)
def _answer(choices: np.ndarray, atoms: int, row: int) -> int:
    case, sign, parity = 0, 0, 0
    while True:
        kind, i = choices[case, sign] // _KIND, choices[case, sign] % _KIND
        if kind == _CONSTANT:
            return parity ^ i
        if kind == _NOT:
            sign, parity = 1 - sign, 1 - parity
            continue
        step, x = 4 ** (atoms - 1 - i % _NEGATED), row >> (atoms - 1 - i % _NEGATED) & 1
        if kind == _ATOM:
            return parity ^ x ^ (i // _NEGATED)
        if kind <= _EQUALS:
            case, sign, parity = case + step, sign ^ (kind - _XOR), parity ^ x ^ (kind - _XOR)
        elif kind != _IF and x == (kind == _OR or kind == _AND_NOT):  # noqa: SIM109 (numba)
            return parity ^ (kind == _OR or kind == _OR_NOT)  # noqa: SIM109
        else:
            case += (2 + x) * step
