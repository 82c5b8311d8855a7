"""Appendix A: the 1,458 short deterministic programs, as models."""

import itertools
import math

import numpy as np

from ..inference.queries import log_likelihood
from ..model import History, Model, Variable
from ..model.expressions import Binary, Const, Expr, Ref
from ..model.printing import expression_text
from .claims import Findings, status

_SEEN = {"o": [1, 0, 1, 1, 1, 0, 0], "p": [0, 0, 1, 0, 1, 1, 1]}


def candidates() -> list[Model]:
    """One gate and two copies on s, r and v. The first observed pair is the initial state, with either value of r."""
    names, found = "srv", []
    states, observations = tuple(map(Variable, names)), (Variable("o"), Variable("p"))
    for gate, place, reads, r in itertools.product(
        ("and", "or", "xor"), range(3), itertools.product(names, repeat=4), (False, True)
    ):
        first, second, *copied = (Ref(name, 1) for name in reads)
        exprs: list[Expr] = [Binary(gate, first, second), *copied]
        rules = {names[(place + i) % 3]: expr for i, expr in enumerate(exprs)} | {"o": Ref("s"), "p": Ref("v")}
        init = {"s": Const(bool(_SEEN["o"][0])), "r": Const(r), "v": Const(bool(_SEEN["p"][0]))}
        found.append(Model((), states, observations, rules, init))
    return found


def enumeration(seed: int) -> Findings:
    every = candidates()
    history = History((), every[0].observations, {name: np.array(column[1:]) for name, column in _SEEN.items()})
    fitting = [
        "; ".join(f"{n} = {expression_text(m.rules[n])}" for n in "srv")
        for m in every
        if log_likelihood(m, history) > -math.inf
    ]
    printed = [f"s = prev({x}) xor prev({y}); r = prev(s); v = prev(r)" for x, y in ("rv", "vr")]
    measured = f"{len(fitting)} of {len(every):,}: " + " and ".join(program.split(";")[0] for program in fitting)
    yield (
        "Only equation (6) and its commutation fit the cycle",
        "2 of 1,458",
        measured,
        status(sorted(fitting) == printed and len(every) == 1458),
    )
