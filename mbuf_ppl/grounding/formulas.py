"""Short Boolean formulas that agree with some labels, when the values of their atoms are uncertain."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..learning.structure.counters import Condition
from ..model.code import NODE_BITS
from ..model.expressions import Binary, Expr, Flip, If

_BEAM, _MOST_ATOMS = 12, 4
_CHANCES = (0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.98)
# A formula is kept in the beam for its best fit with one of these chances of true, where it is false and where true:
# as it stands, or with the coin that may yet be put on it.
_LEVELS = np.array([(0.002, 0.998), (0.1, 0.9), (0.002, 0.6), (0.4, 0.998)], np.float32)
_COIN_BITS = np.array([0.0, 11.0, 12.0, 12.0])
_OPERATIONS = {"and": np.logical_and, "or": np.logical_or, "xor": np.logical_xor}


class Formulas:
    """An atom's truth is a flat array: first [path, label] for `paths` draws, then further steps.

    Those further steps keep apart the formulas that differ only where nothing is labelled.
    """

    def __init__(self, atoms: Sequence[Condition], labels: np.ndarray, paths: int) -> None:
        self.labels, self.paths = labels.astype(bool), paths
        self._seen: set[bytes] = set()
        self.atoms = [atom for atom in sorted(atoms, key=lambda atom: atom.length) if self._is_new(atom)]

    def _is_new(self, condition: Condition) -> bool:
        key = np.packbits(condition.truth).tobytes()
        new = key not in self._seen and bool(condition.truth.any()) and not condition.truth.all()
        self._seen.add(key)
        return new

    def _draws(self, conditions: Sequence[Condition]) -> np.ndarray:
        """As [label, condition, path]."""
        size = self.paths * len(self.labels)
        table = np.array([condition.truth[:size] for condition in conditions], np.float32)
        return np.ascontiguousarray(table.reshape(len(conditions), self.paths, -1).transpose(2, 0, 1))

    def _bits(self, true: np.ndarray) -> np.ndarray:
        """The bits of the labels, given the chance [label, ...] that each is true."""
        return -np.log2(true[self.labels] + 1e-6).sum(0) - np.log2(1 + 1e-6 - true[~self.labels]).sum(0)

    def _promise(self, true: np.ndarray) -> np.ndarray:
        fits = [
            self._bits(low + (high - low) * true) + bits for (low, high), bits in zip(_LEVELS, _COIN_BITS, strict=True)
        ]
        return np.min(fits, axis=0)

    def _extended(self, beam: list[Condition]) -> list[Condition]:
        """The most promising formulas that join one of `beam` to an atom."""
        left, right = self._draws(beam), self._draws(self.atoms)
        both = left @ right.transpose(0, 2, 1) / self.paths
        total = left.mean(2)[:, :, None] + right.mean(2)[:, None, :]
        lengths = np.add.outer([c.length for c in beam], [c.length for c in self.atoms])
        chances = {"and": both, "or": total - both, "xor": total - 2 * both}
        costs = np.array([self._promise(true) + lengths + NODE_BITS[op] for op, true in chances.items()])
        found: list[Condition] = []
        for k, i, j in zip(*np.unravel_index(np.argsort(costs, axis=None, kind="stable"), costs.shape), strict=True):
            op, one, other = list(chances)[k], beam[i], self.atoms[j]
            truth = _OPERATIONS[op](one.truth, other.truth)
            joined = Condition(Binary(op, one.expr, other.expr), lengths[i, j] + NODE_BITS[op], truth)
            found += [joined] * self._is_new(joined)
            if len(found) == _BEAM:
                break
        return found

    def _ranked(self, conditions: list[Condition]) -> list[Condition]:
        costs = self._promise(self._draws(conditions).mean(2)) + [c.length for c in conditions]
        return [conditions[i] for i in np.argsort(costs, kind="stable")]

    def _with_coins(self, formula: Condition) -> Iterator[Expr]:
        """With a coin on top, and with a coin in its place where some atom holds. Each has its best chance."""
        draws, atoms = self._draws([formula]), self._draws(self.atoms)
        true, chances = draws.mean(2), np.array(_CHANCES, np.float32)
        tops = {"and": true * chances, "or": true + (1 - true) * chances, "xor": true + (1 - 2 * true) * chances}
        for op, options in tops.items():
            yield Binary(op, formula.expr, Flip(_CHANCES[self._bits(options).argmin()]))
        elsewhere = ((1 - atoms) * draws).mean(2)
        costs = self._bits(elsewhere[:, :, None] + atoms.mean(2)[:, :, None] * chances)
        costs += np.array([atom.length for atom in self.atoms])[:, None]
        atom, chance = np.unravel_index(costs.argmin(), costs.shape)
        yield If(self.atoms[atom].expr, Flip(_CHANCES[chance]), formula.expr)

    def proposals(self) -> Iterator[Expr]:
        if not self.atoms:
            return
        beam = self._ranked(self.atoms)[:_BEAM]
        found = list(beam)
        for _ in range(_MOST_ATOMS - 1):
            beam = self._extended(beam) if beam else []
            found += beam
        best = self._ranked(found)[:_BEAM]
        yield from (formula.expr for formula in best)
        for formula in best[: _BEAM // 3]:
            yield from self._with_coins(formula)
