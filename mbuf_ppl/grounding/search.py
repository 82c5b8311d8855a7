"""The search for the hypotheses of some labels: equation (3), with the labels as further observations."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..inference.queries import log_likelihood
from ..learning.local_search.edits import coins
from ..learning.local_search.polish import shortened
from ..learning.local_search.probabilities import tuned
from ..learning.programs import FEWEST_EPISODES
from ..learning.scheduling import report_fault
from ..learning.scoring import BITS_PER_NAT, Candidate, Job
from ..learning.structure.layering import best_layered
from ..model import History, LimitError, Model, ModelError, Variable
from ..model.expressions import Expr, Ref, references
from .examples import Examples, label_column
from .growing import grown_readouts
from .guiding import guided
from .hosts import Grown, Host, Readout
from .hypotheses import Hypothesis, hypothesis_of
from .readouts import Estimate, Readouts
from .starts import lasting_states, other_starts
from .twins import twins

# A rival stands while it is within these bits of the best hypothesis, which are odds of about 1 to 100.
CLOSE_BITS = 7.0
_CLOSE_RULES = 3
# A longer rule that fits better also stands, if it would win with this many times the labels.
_MORE_LABELS = 4
_MOST_RIVALS = 12
# A host that predicts the history worse than the best by these bits is no rival, whatever the labels say.
_WORSE_HOST_BITS = 40.0
_MOST_MASKS = 3
_TWINNED_HOSTS = 3
# No grown state is short enough for fewer labels to pay for it.
_LABELS_TO_GROW = 20
_LABELS_TO_GUIDE = 40
# Both are sought afresh once the labels are this many times as many.
_SEEK_AGAIN = 1.5
Choices = Mapping[Variable, Readout]


@dataclass(frozen=True)
class _Found:
    """A `natural` hypothesis is one that somebody could well mean, so it stands while it fits, however long it is."""

    candidate: Candidate
    host: Host
    choices: Choices
    natural: bool


def _cost(found: _Found) -> float:
    return found.candidate.cost


@contextlib.contextmanager
def _attempt(source: str) -> Iterator[None]:
    """A program that is too large to score is passed over. One that is not well formed is a fault of its `source`."""
    try:
        yield
    except LimitError:
        pass
    except ModelError as error:
        report_fault(source, f"ModelError: {error}")


class Grounder:
    """Finds hypotheses in `programs` for labels on `history`, and keeps its work for when more labels come.

    If it may `rebuild`, it also tries other programs that predict as well. Otherwise it only adds states, and the
    observations behave exactly as they did. Labels that are `fallible` may have mistakes.
    """

    def __init__(
        self, programs: Sequence[Model], history: History, *, rebuild: bool, fallible: bool, seed: int
    ) -> None:
        self.history, self.rebuild, self.fallible, self.seed = history, rebuild, fallible, seed
        self._rng = np.random.default_rng(seed)
        self._hosts: dict[Host, float] = {}
        self._masked: set[tuple[Host, Expr]] = set()
        self._twins: dict[Host, list[Host]] = {}
        self._plainest: dict[tuple[Host, Variable], Readout] = {}
        self._grown: dict[tuple[Host, Variable], tuple[int, list[Readout]]] = {}
        for program in programs:
            self._admit(Model(program.actions, program.states, program.observations, program.rules, program.init))
        self._first, *runners_up = self._hosts
        self._guided_at = 0
        if rebuild and history.actions and (layered := best_layered(self._job(history))):
            self._admit(shortened(self._job(history), layered).program)
        self._originals = [host for host in self._hosts if host not in runners_up]
        for host in self._originals if rebuild else ():
            self._unmask(host, host.unmasker.masks)

    def _job(self, history: History) -> Job:
        return Job(history, self._rng)

    def _admit(self, program: Model) -> None:
        fit = log_likelihood(program, self.history) * BITS_PER_NAT
        known = any(host.program == program for host in self._hosts)
        if not self._hosts or (not known and fit > max(self._hosts.values()) - _WORSE_HOST_BITS):
            self._hosts[Host(program, self.history, self.seed)] = fit

    def _unmask(self, host: Host, conditions: list[Expr]) -> None:
        job, rebuilt = self._job(self.history), 0
        for condition in conditions:
            if (host, condition) not in self._masked and rebuilt < _MOST_MASKS:
                self._masked.add((host, condition))
                with _attempt("unmasking"):
                    if found := host.unmasker.unmasked(job, condition):
                        self._admit(found.program)
                        self._admit(shortened(job, found).program)
                        rebuilt += 1

    def _scored(self, examples: Examples, host: Host, choices: Choices) -> Candidate:
        joint = host.attached(choices)
        return Candidate(joint, log_likelihood(joint, examples.joint))

    def _possible(self, examples: Examples, host: Host, quantity: Variable, estimate: Estimate) -> bool:
        return not estimate.doubtful or self._scored(examples, host, {quantity: Readout(estimate.rule)}).cost < math.inf

    def _growths(self, examples: Examples, host: Host, quantity: Variable) -> list[Readout]:
        """Readouts with states of their own, sought afresh whenever the labels have grown by half."""
        count, found = self._grown.get((host, quantity), (0, []))
        if examples.counts[quantity.name] >= max(_LABELS_TO_GROW, _SEEK_AGAIN * count):
            proposals = grown_readouts(self._job(self.history), host, quantity, examples.labels[quantity.name])
            found = [fitted for readout in proposals if (fitted := self._fitted(examples, host, quantity, readout))]
            self._grown[host, quantity] = examples.counts[quantity.name], found
        return found

    def _fitted(self, examples: Examples, host: Host, quantity: Variable, readout: Readout) -> Readout | None:
        """With the probabilities of its states fitted to the labels."""
        with _attempt("growing"):
            start = self._scored(examples, host, {quantity: readout})
            if start.cost < math.inf:
                job = self._job(examples.joint.aligned(start.program))
                job.frozen = frozenset(host.lifted.variables) | {label_column(quantity).name}
                joint = tuned(job, start.program, 3).program
                grown = (Grown(s.variable, joint.rules[s.variable.name], s.init) for s in readout.grown)
                return Readout(readout.rule, tuple(grown))
        return None

    def _options(self, examples: Examples, host: Host, quantity: Variable, grow: bool) -> dict[Readout, bool]:
        """The best readout, and then its rivals, each with whether it is natural."""
        search = Readouts(host, quantity, examples.labels[quantity.name])
        ranked, parts = search.ranked(), search.parts
        best = next(estimate for estimate in ranked if self._possible(examples, host, quantity, estimate))
        plain = (e.rule for e in ranked if e.rule in parts and not host.shows(e.rule))
        self._plainest[host, quantity] = Readout(next(plain, best.rule))
        ranked = ranked[ranked.index(best) + 1 :]
        close = [estimate for estimate in ranked if estimate.cost <= best.cost + CLOSE_BITS][:_CLOSE_RULES]
        rising = [e for e in ranked if _MORE_LABELS * (best.loss - e.loss) >= e.length - best.length > 0][:1]
        natural = [e for e in ranked if e.rule in parts and e.loss <= best.loss + CLOSE_BITS][:_CLOSE_RULES]
        options = {Readout(best.rule): not coins(best.rule)} | {Readout(e.rule): False for e in close + rising}
        options |= {Readout(estimate.rule): True for estimate in natural}
        if grow and coins(best.rule):
            options |= dict.fromkeys(self._growths(examples, host, quantity), False)
        return options

    def _on(self, examples: Examples, host: Host, grow: bool) -> Iterator[_Found]:
        """The best hypothesis on one host, and those that differ from it in one quantity."""
        options = {quantity: self._options(examples, host, quantity, grow) for quantity in examples.quantities}
        choices = {quantity: next(iter(listed)) for quantity, listed in options.items()}
        best = _Found(
            self._scored(examples, host, choices),
            host,
            choices,
            all(listed[choices[q]] for q, listed in options.items()),
        )
        for quantity, listed in options.items():
            for readout, natural in list(listed.items())[1:]:
                changed = {**best.choices, quantity: readout}
                found = _Found(self._scored(examples, host, changed), host, changed, natural)
                if found.candidate.cost < best.candidate.cost:
                    best, found = found, best
                yield found
        yield best

    def _masks_among(self, found: _Found) -> list[Expr]:
        """The Boolean quantities that a hypothesis takes for formulas of the host's present states."""
        present = {Ref(name) for name in found.host.program.state_names}
        rules = [readout.rule for quantity, readout in found.choices.items() if quantity.kind == "Boolean"]
        return [rule for rule in rules if not coins(rule) and references(rule) and present >= set(references(rule))]

    def _on_twins(self, examples: Examples, found: _Found) -> Iterator[_Found]:
        """A hypothesis on each twin of its host: as it is, and without what may only make up for the host."""
        host = found.host
        if host not in self._twins:
            self._twins[host] = [Host(twin, self.history, self.seed) for twin in twins(host)]
        plainest = {q: self._plainest[host, q] if self._is_noisy(host, r) else r for q, r in found.choices.items()}
        for twin in self._twins[host]:
            for choices in [found.choices, plainest][: 1 + (plainest != found.choices)]:
                yield _Found(self._scored(examples, twin, choices), twin, choices, natural=False)

    def _is_noisy(self, host: Host, readout: Readout) -> bool:
        return bool(coins(readout.rule)) or any(host.is_uncertain(ref.name) for ref in references(readout.rule))

    def hypotheses(self, examples: Examples) -> list[Hypothesis]:
        """The best hypothesis, and then the rivals that still stand, the likeliest first."""
        pool: list[_Found] = []
        bests: dict[Host, _Found] = {}
        while waiting := [host for host in self._hosts if host not in bests and self._in_play(host, pool)]:
            host = min(waiting, key=lambda host: host.program.length_bits - self._hosts[host])
            *others, bests[host] = self._on(examples, host, grow=False)
            pool += [*others, bests[host]]
            if self.rebuild and host in self._originals:
                self._unmask(host, self._masks_among(bests[host]))
        for found in sorted(bests.values(), key=_cost)[: _TWINNED_HOSTS * self.rebuild]:
            pool += self._on_twins(examples, found)
        leader = min(pool, key=_cost)
        if leader.host not in self._hosts:
            self._hosts[leader.host] = log_likelihood(leader.host.program, self.history) * BITS_PER_NAT
        if leader.host not in bests or any(coins(readout.rule) for readout in leader.choices.values()):
            pool += self._on(examples, leader.host, grow=True)
        leader = min(pool, key=_cost)
        count = int(examples.labelled.sum())
        unexplained = any(coins(r.rule) and references(r.rule) for r in leader.choices.values())
        if self.rebuild and unexplained and count >= max(_LABELS_TO_GUIDE, _SEEK_AGAIN * self._guided_at):
            self._guided_at, known = count, len(self._hosts)
            with _attempt("guiding"):
                for program in guided(self._job(self.history), examples):
                    self._admit(program)
            if len(self._hosts) > known:
                self._originals.append(list(self._hosts)[-1])
                return self.hypotheses(examples)
        if self.rebuild and len(self.history.starts) >= FEWEST_EPISODES:
            pool += self._from_other_starts(examples, leader)
        return self._standing(examples, pool)

    def _from_other_starts(self, examples: Examples, leader: _Found) -> list[_Found]:
        """The best start, found a state at a time, and those that differ from it in one. A set start is natural."""
        tried = []
        for state in lasting_states(leader.host.program):
            for program in other_starts(leader.host.program, state):
                host = Host(program, self.history, self.seed)
                candidate = self._scored(examples, host, leader.choices)
                tried.append(_Found(candidate, host, leader.choices, natural=state.name in program.init))
        best = min(tried, key=_cost, default=leader)
        return [best, *self._from_other_starts(examples, best)] if _cost(best) < _cost(leader) else tried

    def _in_play(self, host: Host, pool: list[_Found]) -> bool:
        """Whether a hypothesis on the host could stand beside the best so far, if it foretold every label."""
        return (
            not pool or self._hosts[host] >= min(pool, key=_cost).candidate.log_likelihood * BITS_PER_NAT - CLOSE_BITS
        )

    def _standing(self, examples: Examples, pool: list[_Found]) -> list[Hypothesis]:
        pool = sorted(pool, key=_cost)
        leader, standing = pool[0].candidate, dict[Model, _Found]()
        for found in pool:
            likely = found.candidate.cost <= leader.cost + CLOSE_BITS
            gained = (found.candidate.log_likelihood - leader.log_likelihood) * BITS_PER_NAT
            rising = _MORE_LABELS * gained >= found.candidate.program.length_bits - leader.program.length_bits > 0
            if likely or rising or (gained >= -CLOSE_BITS and found.natural):
                standing.setdefault(found.candidate.program, found)
        # Where there are too many, the natural ones are the last to go.
        first, *rivals = standing.values()
        kept = sorted(rivals, key=lambda found: not found.natural)[:_MOST_RIVALS]
        return [
            hypothesis_of(f.candidate, f.host.program, examples.quantities, f.host is self._first, self.fallible)
            for f in [first, *sorted(kept, key=_cost)]
        ]
