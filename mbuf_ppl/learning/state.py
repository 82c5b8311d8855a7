"""The state of one search: a candidate pool for the whole log, or one for each group of a wide log's columns."""

import contextlib

import numpy as np

from ..budget import Budget
from ..model import History, LimitError, MbufError, Model
from ..model.expressions import Binary, Const
from ..synthesis.rounding import leaf
from . import proposers
from .coding.paths import encoding_of
from .grouping import FEWEST_TO_TRUST, LARGEST_GROUP, Grouping, best_network, grouped
from .local_search.edits import numeric_booleans
from .local_search.polish import made_possible
from .local_search.probabilities import rounded
from .pool import CandidatePool
from .programs import remembering_in_states, seen_reads
from .scheduling import Scheduler, Task
from .scoring import Candidate, Job, cheapest, is_affordable
from .stopping import is_settled
from .structure.context_trees import longer_chain


def stateless(history: History) -> Model:
    """The best program that reads only this step's actions."""
    nothing = np.zeros((0, len(history)), np.int32)
    return encoding_of(history, [], nothing, nothing).program()


def pure_noise(history: History) -> Model:
    """The program that draws each observation with its frequency. The history is possible under it."""
    columns = {o: history.columns[o.name] for o in history.observations}
    rules = {o.name: leaf(o, np.bincount(column[column >= 0], minlength=o.size)).rule for o, column in columns.items()}
    return Model(history.actions, (), history.observations, rules)


def _adopted(start: Model, history: History) -> Model:
    """A starting program over the variables of the history. It keeps no utility, which the learner must not see."""
    for variable in start.actions + start.observations:
        if variable.name not in history.variables:
            raise MbufError(f"the starting program has {variable.name}, which is not a column of the history")
    rules = {**pure_noise(history).rules, **start.rules}
    rules |= {name: Binary("==", rules[name], Const(1)) for name in numeric_booleans(start)}
    return Model(history.actions, start.states, history.observations, rules, start.init)


class SearchState:
    def __init__(
        self, history: History, seed: int, budget: Budget, most_bits: float, for_binding: bool, hurried: bool
    ) -> None:
        self.history, self.budget, self.most_bits = history, budget, most_bits
        self._seed, self._for_binding, self._hurried = seed, for_binding, hurried
        self._job = Job(history, seed, budget.without_end(), most_bits)
        self._noise = self._job.score(pure_noise(history))
        self._entries: list[Candidate] = []
        self._grouping: Grouping | None = None
        self._schedulers: list[Scheduler] = []
        self._spliced: tuple[list[Candidate], Model] | None = None

    @property
    def is_sure_to_search(self) -> bool:
        return len(self.history.observations) < FEWEST_TO_TRUST

    @property
    def _is_whole(self) -> bool:
        return len(self.history.observations) <= LARGEST_GROUP

    @property
    def pool(self) -> CandidatePool | None:
        """That of the whole log, if it is searched whole."""
        return self._schedulers[0].pool if self._is_whole and self._schedulers else None

    @property
    def tasks(self) -> int:
        return sum(scheduler.pool.tasks for scheduler in self._schedulers)

    @property
    def is_settled(self) -> bool:
        return not self._unsettled()

    def _unsettled(self) -> list[Scheduler]:
        return [s for s in self._schedulers if not is_settled(s.pool, self._hurried or not self._is_whole)]

    def open(self, start: Model | None) -> None:
        """Enter the programs that take no search, and set up a pool for whatever they leave to explain."""
        if start is not None and (possible := made_possible(self._job, _adopted(start, self.history))):
            self._entries.append(self._job.score(possible))
        given = list(self._entries)
        timed = Job(self.history, self._seed, self.budget, self.most_bits)
        grouping = self._grouping = grouped(timed, best_network(timed))
        self._entries += self._forms(self._job, grouping.network)
        if self.is_sure_to_search and not self._for_binding and (chain := longer_chain(self.history)):
            self._entries.append(self._job.score(chain))
        for number, view in enumerate(grouping.views):
            job = self._job if self._is_whole else Job(view.history, self._seed, self._job.budget)
            starts = self._entries if self._is_whole else self._forms(job, best_network(job))
            starts = [entry for entry in starts if entry.program.length_bits <= self.most_bits]
            pool = CandidatePool(job.history, self._plain(job), starts)
            for entry in given:
                if entry in starts:
                    pool.build_on(entry)
            kinds = proposers.OF_STATES + (
                proposers.OF_THE_LAST_ROW if self._is_whole and not self._for_binding else ()
            )
            self._schedulers.append(Scheduler(pool, kinds, (self._seed, number)))

    def _forms(self, job: Job, network: Candidate) -> list[Candidate]:
        """A network as it is, and with its memory in states. A binding needs the second; a wide log, the first."""
        as_states = Candidate(remembering_in_states(job.history, network.program), network.log_likelihood)
        if self._for_binding or job is not self._job:
            return [as_states] if is_affordable(as_states.program) or not self._is_whole else []
        has_few_columns = len(job.history.observations) < FEWEST_TO_TRUST
        return [network, as_states] if has_few_columns and is_affordable(as_states.program) else [network]

    def _plain(self, job: Job) -> Candidate:
        """The best program without memory that is short enough."""
        options = [job.score(pure_noise(job.history))]
        if program := made_possible(job, stateless(job.history)):
            options.append(rounded(job, program))
        return self._short_enough(options)[0]

    def _short_enough(self, candidates: list[Candidate]) -> list[Candidate]:
        most = self.most_bits
        found = sorted((c for c in candidates if c.program.length_bits <= most), key=lambda candidate: candidate.cost)
        if not found:
            noise = self._noise.program.length_bits
            raise MbufError(f"no program of at most {most} bits was found; one of pure noise takes {noise}")
        return found

    def next_round(self, count: int) -> list[tuple[Scheduler, Task]]:
        """Each task goes to the unsettled pool that has had the fewest."""
        waiting, planned = self._unsettled(), []
        for _ in range(count):
            scheduler = min(waiting, key=lambda s: s.pool.tasks)
            planned.append((scheduler, scheduler.next_task()))
        return planned

    def _of_the_groups(self) -> Model:
        assert self._grouping is not None
        bests = [scheduler.pool.best for scheduler in self._schedulers]
        if self._spliced is None or self._spliced[0] != bests:
            self._spliced = bests, self._grouping.program([best.program for best in bests])
        return self._spliced[1]

    def leader(self) -> tuple[Model, float]:
        """The best program so far, and its cost. For a log in groups, the cost is added up from theirs."""
        if self.pool or not self._schedulers or self._grouping is None:
            best = self.pool.best if self.pool else cheapest([self._noise, *self._entries])
            return best.program, best.cost
        gained = sum(scheduler.pool.gain for scheduler in self._schedulers)
        return self._of_the_groups(), self._grouping.network.cost - gained

    def ranking(self) -> list[Candidate]:
        """Every program that is worth reporting, from the best."""
        if self.pool:
            return self.pool.ranking
        found = [self._noise, *self._entries]
        if self._schedulers:
            with contextlib.suppress(LimitError):
                program = self._of_the_groups()
                needs_states = self._for_binding and seen_reads(program)
                found.append(self._job.score(remembering_in_states(self.history, program) if needs_states else program))
        return self._short_enough(found)
