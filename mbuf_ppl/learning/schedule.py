"""What the search knows, and which tasks it should run next."""

import math
from collections import Counter

import numpy as np

from ..model import History
from .flat import Flat, held_out_log_likelihood, training_steps
from .programs import Candidate, joint_states
from .proposals import Outcome, Task

_POOL = 12
_PATIENCE = 2
# While a flat machine predicts better, there is surely something left to find.
_PATIENCE_BEHIND = 20
# A hurried search ends after this many rounds in which no program fitted better by these nats.
_HURRIED_PATIENCE, _BETTER_FIT = 3, 10
# The lead of a flat machine, in nats a step, that shows a program to lack something; and that a hurried search heeds.
_LEAD, _HURRIED_LEAD = 0.001, 0.007
_WORTH_POLISHING = 700
_TANGLED = 200
# Slow tasks go first, so that no worker is left alone with one at the end of a round.
_SLOW_FIRST = ("layers", "ring", "fresh", "refine", "encode", "grow", "recode", "unmask", "mutate", "lags", "polish")


class Schedule:
    """Its choices depend on the seed and on the outcomes so far, never on timing.

    A `hurried` search wants a program that predicts well, and does not wait long for a shorter one.
    """

    def __init__(self, history: History, seed: int, starts: list[Candidate], hurried: bool = False) -> None:
        self.history, self.seed, self.hurried = history, seed, hurried
        self.rng = np.random.default_rng([seed, 0])
        self.pool: list[Candidate] = []
        self.machines: list[Flat] = []
        self.rounds = self.improved_in = self._fit_improved_in = self._machine_improved_in = self.tasks = 0
        self._encodings: Counter[Flat] = Counter()
        self._unpolished = [start for start in starts if start.program.states]
        self._unmasked: Candidate | None = None
        self._admit(starts)
        self._stateless = self.pool[-1]
        self._held_out = held_out_log_likelihood(self.best.program, history)

    @property
    def best(self) -> Candidate:
        return self.pool[0]

    @property
    def best_machine(self) -> Flat | None:
        """The best of those that model every observation."""
        whole = [m for m in self.machines if len(m.wiring.contexts) == len(self.history.observations)]
        return max(whole, key=lambda machine: machine.merit, default=None)

    def _admit(self, candidates: list[Candidate]) -> None:
        distinct: dict[tuple[float, int], Candidate] = {}
        for candidate in sorted(self.pool + candidates, key=lambda candidate: candidate.cost):
            if candidate.cost < math.inf:
                distinct.setdefault((round(candidate.log_likelihood, 4), candidate.program.length_bits), candidate)
        self.pool = list(distinct.values())[:_POOL]

    def absorb(self, outcome: Outcome) -> None:
        before = self.best
        self._admit(outcome.candidates)
        if self.best.log_likelihood > before.log_likelihood + _BETTER_FIT:
            self._fit_improved_in = self.rounds
        if self.best.cost < before.cost - 1:
            self.improved_in = self.rounds
            self._held_out = held_out_log_likelihood(self.best.program, self.history)
            self._unpolished = [self.best] * (not outcome.finished and self.best.program.length_bits < _WORTH_POLISHING)
        if outcome.machine is not None and all(m.merit != outcome.machine.merit for m in self.machines):
            rivals = [m for m in self.machines if m.wiring.contexts.keys() == outcome.machine.wiring.contexts.keys()]
            if all(outcome.machine.merit > m.merit + 20 for m in rivals):
                self._machine_improved_in = self.rounds
            others = [m for m in self.machines if m not in rivals]
            self.machines = others[-8:] + sorted([*rivals, outcome.machine], key=lambda machine: -machine.merit)[:3]

    def _lead(self, machine: Flat) -> float:
        """Nats by which a machine predicts the held-out steps better than the best program."""
        return machine.held_out - self._held_out

    @property
    def behind(self) -> bool:
        """Whether some machine shows that there is structure which the best program lacks."""
        return self._is_behind_by(_LEAD)

    def _is_behind_by(self, nats_a_step: float) -> bool:
        machine = self.best_machine
        margin = 3 + nats_a_step * (len(self.history) - training_steps(self.history))
        return machine is not None and self._lead(machine) > margin

    @property
    def settled(self) -> bool:
        """Whether to stop."""
        if self.hurried and not self._is_behind_by(_HURRIED_LEAD):
            return self.rounds - self._fit_improved_in >= _HURRIED_PATIENCE
        return self.rounds - self.improved_in >= self._patience + _PATIENCE_BEHIND * self.behind

    @property
    def _patience(self) -> int:
        """Rounds to wait for a better program. A long one, or one that took long to find, earns more."""
        program = self.best.program
        for_the_wait = self.improved_in // 6
        for_length = min(max(0, program.length_bits - 72) // 8, 8)
        for_states = max(0, round(math.log2(joint_states(program))) - 3)
        noisy = -self.best.log_likelihood > 0.2 * len(self.history) * len(self.history.observations)
        return _PATIENCE + for_the_wait + for_length + for_states + 3 * noisy

    def _base(self) -> Candidate:
        """Mostly the best program; otherwise one that has a fair part of the best one's lead over having no states."""
        slack = 100 + (0.5 if self.behind or self.rounds < 3 else 0.1) * (self._stateless.cost - self.best.cost)
        worthy = [candidate for candidate in self.pool if candidate.cost - self.best.cost <= slack]
        return worthy[min(int(self.rng.exponential(2)), len(worthy) - 1) if self.rng.random() < 0.35 else 0]

    def _machine_to_encode(self) -> Flat | None:
        slack = 6 + 0.004 * (len(self.history) - training_steps(self.history))
        partial = [m for m in self.machines if len(m.wiring.contexts) < len(self.history.observations)]
        worthy = [m for m in self.machines if m not in partial and self._lead(m) > -slack]
        worthy += [m for m in partial if not self._encodings[m]]
        best = self.best_machine
        worthy = [m for m in worthy if m.machine.size > 1 and (m in partial or not best or m.merit > best.merit - 150)]
        machine = min(
            worthy, key=lambda m: self._encodings[m] * (1 if m is best else 3) + (m is not best), default=None
        )
        if machine is not None:
            self._encodings[machine] += 1
        return machine

    def _kinds(self, count: int) -> list[str]:
        if self.rounds == 1:
            last = "layers" if self.history.actions else "ring"
            return ["fresh", "lags", "fresh", "grow", "lags", last, *["ring", "fresh", "grow"] * count][:count]
        machine = self.best_machine
        if (
            machine
            and self.behind
            and self._machine_improved_in < self.rounds - 1
            and self._lead(machine) > 0.03 * len(self.history)
        ):
            # The machine is as good as it gets and the programs are nowhere near: only new codes can help.
            cycle = "encode encode encode grow encode lags  encode encode refine grow encode fresh"
        elif self.behind:
            cycle = (
                "encode refine grow lags fresh encode  encode refine grow recode "
                "grow ring  encode refine grow lags fresh mutate"
            )
        else:
            cycle = (
                "encode recode fresh lags grow refine  recode mutate ring encode "
                "lags grow  recode refine fresh lags grow mutate"
            )
        kinds = cycle.split()
        return [kinds[(self.tasks + i - 6) % len(kinds)] for i in range(count)]

    @property
    def _worth_unmasking(self) -> bool:
        """Once for each best program that is long enough to be tangled."""
        program = self.best.program
        return self.best is not self._unmasked and bool(program.states) and program.length_bits > _TANGLED

    def next_round(self, count: int) -> list[Task]:
        self.rounds += 1
        tasks = []
        for kind in self._kinds(count):
            self.tasks += 1
            base, machine = self._base(), None
            if self._unpolished:
                kind, base = "polish", self._unpolished.pop()
            elif kind in ("lags", "mutate") and self._worth_unmasking:
                kind, self._unmasked = "unmask", self.best
            elif kind == "encode":
                machine = self._machine_to_encode()
                kind = kind if machine else "recode" if self.best.program.states else "fresh"
            elif (
                kind == "refine"
                and self.best_machine
                and self._lead(self.best_machine) > -3
                and self.rng.random() < 0.7
            ) or kind in ("fresh", "ring"):
                machine = self.best_machine
            elif kind == "lags" and self.rng.random() < 0.3:
                base = self._stateless
            tasks.append(Task(kind, (self.seed, self.tasks), base, self.best, machine, self._size(kind)))
        return sorted(tasks, key=lambda task: (_SLOW_FIRST.index(task.kind), -task.size))

    def _size(self, kind: str) -> int:
        """Flat machines grow with the rounds, but no further than the history can fill."""
        machine = self.best_machine
        roomy = self.rounds >= 5 and (self.behind or not machine or machine.machine.size > 8 or self.rounds >= 8)
        sizes = [16, 32] if self.rounds == 1 else [32, 64, 64, 128] if roomy else [32, 64]
        size = self.rng.choice(
            [32, 64, 64, int(self.rng.integers(20, 90))] if kind == "ring" and self.rounds > 1 else sizes
        )
        return int(max(2, min(size, math.isqrt(len(self.history)))))
