"""The candidate pool: the best programs and hidden Markov models that the search has found for one history."""

import math
from collections import Counter
from collections.abc import Hashable, Iterable

import numpy as np

from ..model import History
from .iohmm.fitting import BETTER_MERIT, FittedHMM, held_out_log_likelihood, training_steps
from .programs import is_editable
from .scoring import Candidate

# How many programs are kept. So many HMMs are, of which only a few may model the same observations.
_SIZE, _HMMS_OF_A_KIND = 12, 3
# A first program that is longer than this for each observation lists the symptoms of hidden states, and leads nowhere.
_START_BITS = 120
# An HMM's lead on the held-out steps is beyond chance if it is this many nats, and this many for each step.
_CHANCE_LEAD, _LEAD_A_STEP = 3, 0.001
# A task starts from the program of rank k with a chance in proportion to k to the minus this: the best, 3 times in 4.
_RANK_EXPONENT = 2.5
# A kind of program that costs at most this many times what the best does may yet overtake it.
_CLOSE = 1.02
# A better editable program is progress only if it costs less than this many times what the best does.
_WITHIN_REACH = 2
# Likelihoods that agree to this many decimals are those of one program, written in two ways.
_SAME_DECIMALS = 4


def _ranked(candidates: Iterable[Candidate]) -> list[Candidate]:
    """The best few. One that is certain of every step is kept beyond them, as finishing may prefer it."""
    distinct: dict[tuple[float, int], Candidate] = {}
    for candidate in sorted(candidates, key=lambda candidate: candidate.cost):
        if candidate.cost < math.inf:
            key = round(candidate.log_likelihood, _SAME_DECIMALS), candidate.program.length_bits
            distinct.setdefault(key, candidate)
    ranked = list(distinct.values())
    return ranked[:_SIZE] + [candidate for candidate in ranked[_SIZE:] if candidate.is_certain][:1]


class CandidatePool:
    """`ranking` orders programs by equation (3), and `editable` those among them that can be built on.

    `hmms` show what can be predicted. `plain` is the best program without memory. `tasks` have been handed out, and
    `improved_at` is what that number was at the last progress. Proposers note their tries in `attempts`.
    """

    def __init__(self, history: History, plain: Candidate, starts: list[Candidate]) -> None:
        self.history, self.plain = history, plain
        self.ranking = _ranked([plain, *starts])
        short = (s for s in starts if s.program.length_bits < _START_BITS * len(history.observations))
        self.editable = _ranked([plain, *(start for start in short if is_editable(start.program))])
        self.hmms: list[FittedHMM] = []
        self.unpolished: Candidate | None = None
        self.attempts: Counter[Hashable] = Counter()
        self.tasks = self.improved_at = 0
        self._first_cost = self.best.cost
        self._least_costs: dict[Hashable, float] = {}
        self._held_out: dict[Candidate, float] = {}

    @property
    def best(self) -> Candidate:
        return self.ranking[0]

    @property
    def best_editable(self) -> Candidate:
        return self.editable[0]

    @property
    def best_hmm(self) -> FittedHMM | None:
        """The best of those that model every observation."""
        whole = [hmm for hmm in self.hmms if len(hmm.wiring.contexts) == len(self.history.observations)]
        return max(whole, key=lambda hmm: hmm.merit, default=None)

    @property
    def gain(self) -> float:
        """The bits that the search has saved."""
        return self._first_cost - self.best.cost

    @property
    def held_out_steps(self) -> int:
        return len(self.history) - training_steps(self.history)

    def build_on(self, given: Candidate) -> None:
        """Take up a program that the user gave, however long it is."""
        if is_editable(given.program):
            self.editable = _ranked([*self.editable, given])
            self.unpolished = given if given in self.editable and given.program.states else None

    def add_program(self, candidate: Candidate, source: Hashable, is_polished: bool) -> bool:
        """Returns whether it is news: the best program, or the best that can be built on."""
        is_best = candidate.cost < self.best.cost - 1
        is_best_editable = is_editable(candidate.program) and candidate.cost < self.best_editable.cost - 1
        self.ranking = _ranked([*self.ranking, candidate])
        if is_editable(candidate.program):
            self.editable = _ranked([*self.editable, candidate])
        self._least_costs[source] = min(candidate.cost, self._least_costs.get(source, math.inf))
        if (is_best or is_best_editable) and candidate.cost < _WITHIN_REACH * self.best.cost:
            self.improved_at = self.tasks
        if is_best_editable:
            self.unpolished = None if is_polished else candidate
        return is_best or is_best_editable

    def add_hmm(self, hmm: FittedHMM) -> bool:
        """Returns whether it is news: the best of those that model the same observations."""
        if any(other.merit == hmm.merit for other in self.hmms):
            return False
        rivals = [other for other in self.hmms if other.wiring.contexts.keys() == hmm.wiring.contexts.keys()]
        others = [other for other in self.hmms if other not in rivals]
        kept = sorted([*rivals, hmm], key=lambda other: -other.merit)[:_HMMS_OF_A_KIND]
        self.hmms = others[_HMMS_OF_A_KIND - _SIZE :] + kept
        return all(hmm.merit > rival.merit + BETTER_MERIT for rival in rivals)

    def contends(self, source: Hashable) -> bool:
        """Whether some program from this source is about as good as the best."""
        return self._least_costs.get(source, math.inf) <= _CLOSE * self.best.cost

    def held_out(self, candidate: Candidate) -> float:
        if candidate not in self._held_out:
            self._held_out[candidate] = held_out_log_likelihood(candidate.program, self.history)
        return self._held_out[candidate]

    def lead(self, hmm: FittedHMM) -> float:
        """By how much an HMM predicts the held-out steps better than the best editable program, where 1 is the most
        that chance would give."""
        nats = hmm.held_out - self.held_out(self.best_editable)
        return nats / (_CHANCE_LEAD + _LEAD_A_STEP * self.held_out_steps)

    @property
    def is_behind(self) -> bool:
        """Whether an HMM shows that there is structure which the best editable program lacks."""
        return self.best_hmm is not None and self.lead(self.best_hmm) > 1

    def base(self, rng: np.random.Generator) -> Candidate:
        """A program for a task to start from."""
        rank = int(rng.zipf(_RANK_EXPONENT))
        return self.editable[rank - 1] if rank <= len(self.editable) else self.best_editable
