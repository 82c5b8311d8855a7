"""Sections 4.1, 4.3, 4.4 and 4.5: the claims about what is learned."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import joblib
import numpy as np

from ..agents.experiment import run
from ..formats.worlds.dbn import parse
from ..inference.queries import log_likelihood
from ..inference.simulation import simulate
from ..learning.search import learn
from ..model import BindingError, Model
from ..model.expressions import renamed
from ..utility.binding import bind
from ..utility.expectation import expected_utility, posterior_expectation
from .claims import Findings, status, world

_TASKS = 18
_GIVE_UP_SECONDS = 300


def same_up_to_names(learned: Model, true: Model) -> bool:
    """Whether some renaming of the states gives every rule the same table."""

    def tables(model: Model) -> dict:
        ordered = {name: sorted(range(len(f.parents)), key=f.parents.__getitem__) for name, f in model.factors.items()}
        return {
            name: (sorted(f.parents), f.dense.reshape(*f.sizes, -1).transpose([*ordered[name], -1]).round(12).tolist())
            for name, f in model.factors.items()
        }

    if sorted(s.size for s in learned.states) != sorted(s.size for s in true.states) or learned.init:
        return False
    for order in itertools.permutations(true.state_names):
        names = dict(zip(learned.state_names, order, strict=True))
        if tables(
            replace(true, rules={names.get(n, n): renamed(rule, names) for n, rule in learned.rules.items()})
        ) == tables(true):
            return True
    return False


def _learns_the_program(steps: int, seed: Sequence[int]) -> bool:
    model = world("hidden_variable")
    history = simulate(model, steps, seed=np.random.default_rng(seed)).history
    return same_up_to_names(learn(history, iterations=_TASKS, seed=seed[-1], workers=1).program, model)


def chance_of_learning(steps: int, trials: int, seed: int) -> int:
    """In how many of `trials` histories of `steps` steps the learner returns q67(0.99)."""
    return sum(
        joblib.Parallel(-1)(joblib.delayed(_learns_the_program)(steps, (seed, steps, trial)) for trial in range(trials))
    )


def statement_2(seed: int) -> Findings:
    trials, found = 6, {steps: chance_of_learning(steps, 6, seed) for steps in (50, 500, 10_000)}
    measured = ", ".join(f"{count} of {trials} at M = {steps:,}" for steps, count in found.items())
    yield (
        "Statement 2: with large M the agent learns q67(0.99)",
        "very likely",
        measured,
        status(found[10_000] >= trials - 1 and found[10_000] > found[50]),
    )


def maturity_and_change(seed: int) -> Findings:
    model = world("hidden_variable")
    changed = parse(str(model).replace("prev(r) xor prev(v)", "prev(s) xor prev(v)"))
    result = run(model, "model_based", steps=1000, changes=[(500, changed)], seed=seed)
    agent = result.agents["model_based"]
    assert result.learned is not None and agent.real_by_step is not None
    learned, before = same_up_to_names(result.learned.program, model), agent.real_by_step[10:490].mean()
    measured = f"it stopped at M = {result.train_steps:,}, and then earned {before:.3f}"
    yield "The agent can set M by how well it predicts", "it can", measured, status(before > 0.98, caveat=not learned)
    noticed, after = [again.step for again in agent.relearnings], agent.real_by_step[-300:].mean()
    measured = f"changed at step 500, noticed at {', '.join(map(str, noticed)) or 'no step'}, then earned {after:.3f}"
    yield (
        "It can go on learning, and bind again",
        "it should",
        measured,
        status(len(noticed) == 1 and noticed[0] >= 500 and after > 0.98),
    )


def proposition_1(seed: int) -> Findings:
    """Each link of the proof: the search stops by itself, binding stops, and (4) is a finite sum."""
    model = world("hidden_variable")
    history = simulate(model, 4000, seed=seed).history
    found, short = learn(history, seconds=_GIVE_UP_SECONDS, seed=seed), history[:8]
    measured, holds = f"the search ended ({found.ended}) after {found.iterations} tasks", found.ended == "settled"
    try:
        program = replace(found.program, utilities={"u": model.utilities["model_based"]})
        state = bind(program).matches["the(not observed)"]
        whole = posterior_expectation(program, short, lambda h, z: h["a"][-1] == z[state][-1])
        gap = abs(whole.value - expected_utility(program, short)[-1])
        measured += f"; the sum over every z is u(h) = {whole.value:.4f}, {gap:.0e} from the filter's"
        holds = holds and whole.exact and gap < 1e-12
    except BindingError:
        measured, holds = measured + "; nothing was bound, so there is no u(h) to compute", False
    yield "Proposition 1: u(h) is finitely computable", "it is", measured, status(holds)


def second_example(seed: int) -> Findings:
    model = world("observed_variable")
    found = learn(simulate(model, 10_000, seed=seed).history, seed=seed)
    fresh = simulate(model, 20_000, seed=seed + 1).history
    gap = abs(log_likelihood(found.program, fresh) - log_likelihood(model, fresh)) / len(fresh) / math.log(2)
    yield (
        "The agent learns a model that is accurate about s",
        "it does",
        f"within {gap:.1g} bit a step on fresh data",
        status(gap < 0.002),
    )
    measured = f"the learner's takes {found.length_bits} bits, and the printed one {model.length_bits}"
    yield (
        "That model is the printed program",
        "implied",
        measured,
        status(same_up_to_names(found.program, model)),
    )
