"""Sections 2, 4 and 4.2: the definitions, each checked against a second way of working it out."""

import math
from dataclasses import replace

import numpy as np

from ..agents.agent import Agent
from ..agents.motives import Motive
from ..formats.worlds.dbn import parse
from ..formats.worlds.goals import define
from ..inference.queries import log_likelihood
from ..inference.simulation import simulate
from ..model import BindingError, History
from ..model.code import NODE_BITS
from ..planning.discounts import Discount
from ..utility.binding import bind
from ..utility.expectation import expected_utility, posterior_expectation
from .claims import Findings, status, world


def agent(seed: int) -> Findings:
    model, worst = world("observed_variable"), 0.0
    for discount in (Discount.horizon(3), Discount.single_step(3), Discount.custom(lambda t: 2.0**-t, 3)):
        merged = Agent(model, Motive("a == o and not b", discount)).values()
        literal = Agent(
            model, Motive.of_history(lambda h: h[-1]["a"] == h[-1]["o"] and not h[-1]["b"], discount)
        ).values()
        worst = max(worst, *(abs(x - y) for (_, x), (_, y) in zip(merged, literal, strict=True)))
    yield (
        "Equation (2) over histories defines the agent",
        "a definition",
        f"planning over beliefs differs by {worst:.0e}",
        status(worst < 1e-9),
    )
    coins = [parse(f"observation o\no = flip({p})\nutility u = o") for p in (0.5, 0.83)]
    mixed, history = Agent(coins), simulate(coins[1], 30, seed=seed).history
    for seen in history.columns["o"]:
        mixed.observe({"o": bool(seen)})
    joint = np.array([math.exp(log_likelihood(coin, history)) * 2.0**-coin.length_bits for coin in coins])
    error, kraft = abs(mixed.weights - joint / joint.sum()).max(), sum(2.0**-bits for bits in NODE_BITS.values())
    measured = f"the agent's weights differ from Bayes' by {error:.0e}; Kraft sum of a node {kraft:.3f}"
    yield (
        "The mixture (1) with weights 2^-|q| is a prior",
        "sum at most 1",
        measured,
        status(error < 1e-9 and kraft <= 1),
    )


def likelihood_and_utility(seed: int) -> Findings:
    coin = parse("action act : {a, b}\nobservation o\no = flip(0.8)")
    chance = math.exp(
        log_likelihood(
            coin, History(coin.actions, coin.observations, {"act": np.array([0, 0, 1]), "o": np.array([1, 0, 1])})
        )
    )
    yield "P(h | q) of (a, 1, a, 0, b, 1)", "0.128", f"{chance:.6g}", status(math.isclose(chance, 0.128))
    model = world("hidden_variable")
    history = simulate(model, 8, seed=seed).history
    whole = posterior_expectation(model, history, lambda h, z: h["a"][-1] == z["r"][-1])
    gap = abs(whole.value - expected_utility(model, history)[-1])
    yield (
        "The sum (4) over all z collapses to (5)",
        "equal",
        f"they differ by {gap:.0e}",
        status(whole.exact and gap < 1e-12),
    )


def specifications(seed: int) -> Findings:
    model = world("hidden_variable")
    scrambled = parse(
        str(replace(model, utilities={})).replace("prev(r)", "prev(w)").replace("r =", "w =").replace("s, r,", "w, s,")
    )
    found = bind(define(scrambled, utilities={"u": "a == the(not observed)"})).matches["the(not observed)"]
    yield "A specification picks a variable by what it does", "r", f"{found}, which is r renamed", status(found == "w")
    try:
        candidates: tuple[str, ...] = tuple(bind(define(model, utilities={"u": "the(observed)"}), "u").matches.values())
    except BindingError as error:
        candidates = error.candidates
    yield (
        "A specification may fail to pick one",
        "it may",
        f"the(observed) fits {', '.join(candidates)}",
        status(len(candidates) != 1),
    )
    # The same behaviour and the same number of nodes, with each state one step ahead of the paper's.
    late = parse(str(model).replace("else s", "else prev(s)").replace("else v", "else prev(v)"))
    history = simulate(model, 2000, seed=seed).history
    apart = abs(log_likelihood(late, history) - log_likelihood(model, history))
    gap = abs(expected_utility(late, history) - expected_utility(model, history)).mean()
    measured = f"a program shifted by one step fits within {apart:.1f} nats, and its u(h) differs by {gap:.2f} a step"
    yield "The history decides what the specification means", "assumed", measured, status(apart > 2 or gap <= 0.05)
