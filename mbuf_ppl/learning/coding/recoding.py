"""Searching for hidden variables that say the same about a path as the present ones, but have shorter rules."""

import itertools
from typing import NamedTuple

import numpy as np

from ...model.expressions import references
from ...synthesis.formulas import Fit
from .. import work
from ..scoring import ROUNDING, Job
from .codes import recodings, reshapings
from .paths import Encoding, Path

# What it takes to declare one more state.
_STATE_BITS = 3.0
# Effort is counted in fits of a small Boolean rule. A fit counts once more for each so many bits and each so many rows,
# and this many times over if any variable is many-valued.
_BITS_A_FIT, _ROWS_A_FIT, _MANY_VALUED_FIT = 40, 500, 8
_EFFORT_A_STATE, _MOST_EFFORT = 200, 3000
# At best, a rule that is still to be refitted shrinks to this many bits, and a state's loses this share of its noise.
_SHORTEST_RULE, _HOPED_SHARE = 4, 0.5
# A detour may cost this many bits, from half as far above the best. There is one for each so much effort.
_LONGEST_DETOUR, _EFFORT_A_DETOUR = 12, 100
# Recoding is judged as if the log had one of these numbers of steps.
_SEARCH_STEPS = (300, 600, 2000)
# This often a state may read the new values of others.
_CHAINED = 0.2


class _Fitted(NamedTuple):
    encoding: Encoding
    fits: list[Fit]

    @property
    def cost(self) -> float:
        return sum(fit.cost for fit in self.fits) + _STATE_BITS * len(self.encoding.variables)


class _Search:
    """If `chained`, a state may read the new values of those before it, so that states can share noise."""

    def __init__(self, job: Job, chained: bool) -> None:
        self.job, self.chained, self.fits_made = job, chained, 0.0

    def _fit(self, encoding: Encoding, index: int) -> Fit:
        fit = encoding.fit(index, list(range(index)) if self.chained else None, rough=True)
        plain = all(v.kind == "Boolean" for v in encoding.variables + encoding.path.history.observations)
        fits = 1 + fit.length / _BITS_A_FIT + len(encoding.path.moves.states) / _ROWS_A_FIT
        fits *= 1 if plain else _MANY_VALUED_FIT
        self.fits_made += fits
        self.job.budget.spend(fits * work.SMALL_RULE)
        return fit

    def whole(self, encoding: Encoding, limit: float = np.inf) -> _Fitted | None:
        """Every rule fitted afresh, unless the cost passes `limit`."""
        fits: list[Fit] = []
        for index in range(len(encoding.variables) + len(encoding.path.senses)):
            fits.append(self._fit(encoding, index))
            if sum(fit.cost for fit in fits) > limit:
                return None
        return _Fitted(encoding, fits)

    def partial(self, old: _Fitted, encoding: Encoding, limit: float) -> _Fitted | None:
        """Refit only the rules that a change of codes touches, and give up as soon as it cannot stay below `limit`."""
        changed = (old.encoding.codes != encoding.codes).any(1).nonzero()[0].tolist()
        changed += [i for i, v in enumerate(encoding.variables) if v != old.encoding.variables[i] and i not in changed]
        names = {encoding.variables[i].name for i in changed}
        readers = [
            i
            for i, fit in enumerate(old.fits)
            if i not in changed and any(r.name in names for r in references(fit.rule))
        ]
        fits, todo = list(old.fits), changed + readers
        for done, index in enumerate(todo, 1):
            fits[index] = self._fit(encoding, index)
            hope = sum(
                fits[i].length - _SHORTEST_RULE + _HOPED_SHARE * fits[i].loss * (i < len(encoding.variables))
                for i in todo[done:]
            )
            if _Fitted(encoding, fits).cost - hope > limit:
                return None
        return _Fitted(encoding, fits)


def recoded(job: Job, start: Encoding, effort: int) -> Encoding:
    """Descend, now and then sideways, for at most about `effort` fits of a rule."""
    search = _Search(job, chained=job.rng.random() < _CHAINED)
    current = best = search.whole(start) or _Fitted(start, [])
    visited = {start.codes.tobytes()}
    while search.fits_made < effort and start.variables:
        step, detours = None, []
        for encoding in itertools.chain(recodings(job, current.encoding), reshapings(job, current.encoding)):
            job.spend()
            if search.fits_made > effort:
                break
            if encoding.codes.tobytes() in visited and encoding.variables == current.encoding.variables:
                continue
            limit = current.cost + _LONGEST_DETOUR
            same_shape = len(encoding.variables) == len(current.encoding.variables)
            trial = search.partial(current, encoding, limit) if same_shape else search.whole(encoding, limit)
            if trial and trial.cost < current.cost - ROUNDING:
                step = trial
                break
            detours += [trial] if trial else []
        may_wander = current.cost <= best.cost + _LONGEST_DETOUR / 2 and len(visited) < effort / _EFFORT_A_DETOUR
        if step is None and detours and may_wander:
            step = min(detours, key=lambda trial: trial.cost + job.rng.exponential(2))
        if step is None:
            break
        current = min(step, search.whole(step.encoding) or step, key=lambda fitted: fitted.cost)
        visited.add(current.encoding.codes.tobytes())
        best = current if current.cost < best.cost else best
    return best.encoding


def effort_for(path: Path) -> int:
    return min(_EFFORT_A_STATE * path.count, _MOST_EFFORT)


def search_share(job: Job) -> float:
    """The share of the data to recode by. With all of it, lining up the noise outweighs every shortening on the way."""
    return min(1.0, job.pick(_SEARCH_STEPS) / len(job.history))


def fitted_cost(job: Job, encoding: Encoding) -> float:
    """The estimated cost of the rules and the path together."""
    job.spend()
    return (_Search(job, chained=False).whole(encoding) or _Fitted(encoding, [])).cost
