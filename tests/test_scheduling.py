"""The scheduler and the stopping rule, with proposers that stand in for the real ones."""

import math
from collections import Counter

import pytest

import mbuf_ppl as mb
from mbuf_ppl.learning import proposers
from mbuf_ppl.learning.pool import CandidatePool
from mbuf_ppl.learning.scheduling import Outcome, Scheduler
from mbuf_ppl.learning.scoring import Candidate, Job
from mbuf_ppl.learning.state import pure_noise
from mbuf_ppl.model.errors import FaultWarning

LATCH = mb.parse("action a, d\nstate s\nobservation o\ns = if a then d else prev(s)\no = s xor flip(0.05)")
HISTORY = mb.simulate(LATCH, 500, seed=0).history


def idle(pool, rng):
    return lambda job: None


def silent(pool, rng):
    return None


def shares(kinds, paying=None):
    noise = Job(HISTORY, 0).score(pure_noise(HISTORY))
    scheduler, chosen = Scheduler(CandidatePool(HISTORY, noise, []), kinds, (0,)), Counter()
    for number in range(1, 121):
        task = scheduler.next_task()
        chosen[task.proposer] += 1
        found = Candidate(noise.program, noise.log_likelihood + 2 * number) if task.proposer == paying else None
        scheduler.absorb(task, Outcome(found, None, True, None, 0))
    return [chosen[i] for i in range(len(kinds))]


def learned_by(proposer, monkeypatch, history=HISTORY, **options):
    monkeypatch.setattr(proposers, "OF_STATES", (proposer,))
    monkeypatch.setattr(proposers, "OF_THE_LAST_ROW", ())
    return mb.learn(history, **{"workers": 1, **options})


def test_work_is_shared_equally_among_those_that_have_any():
    assert shares([idle, silent, idle]) == [60, 0, 60]


def test_a_proposer_that_pays_gets_more():
    unpaid, paying = shares([idle, idle], paying=1)
    assert paying > 2 * unpaid > 0


@pytest.mark.parametrize(("steps", "found_at"), [(200, 1), (200, 11), (4000, 20)])
def test_the_search_ends_when_the_best_program_has_stood_long_enough(steps, found_at, monkeypatch):
    def find(job):
        job.score(LATCH)

    def late(pool, rng):
        return find if pool.tasks + 1 == found_at else idle(pool, rng)

    learned = learned_by(late, monkeypatch, mb.simulate(LATCH, steps, seed=0).history)
    found = 6 * math.ceil(found_at / 6)  # outcomes come in when their round has gone out
    patience = max(found, 12) + -learned.log_likelihood / math.log(2) // 100
    assert (learned.ended, learned.iterations) == ("settled", found + 6 * math.ceil(patience / 6))


@pytest.mark.parametrize("workers", [1, 2])
def test_tasks_report_their_work_from_any_process(workers, monkeypatch):
    monkeypatch.setenv("MBUF_COUNT_WORK", "1")

    def costly(pool, rng):
        return lambda job: job.spend(1e12)

    assert learned_by(costly, monkeypatch, iterations=3, workers=workers).seconds == pytest.approx(3000, abs=1)


@pytest.mark.parametrize("error", [TypeError, mb.ModelError])
def test_a_proposer_that_crashes_loses_nothing_that_it_had_found(error, monkeypatch):
    def work(job):
        job.score(LATCH)
        raise error("a slip")

    def faulty(pool, rng):
        return work

    with pytest.warns(FaultWarning, match=f"faulty: {error.__name__}: a slip"):
        learned = learned_by(faulty, monkeypatch, iterations=3)
    assert learned.log_likelihood == pytest.approx(mb.log_likelihood(LATCH, HISTORY))
