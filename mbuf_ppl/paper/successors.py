"""Section 5: Proposition 4, and each way in which it fails without its assumptions."""

import numpy as np

from ..formats.worlds.dbn import parse
from ..model import Model
from ..planning.discounts import Discount
from ..planning.self_modification import Successor, check_self_modification
from .claims import Findings, status, world

_RANDOM_WORLDS = 20
# One treat: 2 units if eaten at step 2, and 3.5 if saved for step 3.
TEMPTATION = """
action eat
state clock : 0..3
state left
init clock = 0
init left = true
clock = min(prev(clock) + 1, 3)
left = prev(left) and not eat
utility treat = if eat and prev(left) and clock > 1 then (if clock == 2 then 2 else 3.5) else 0
"""


def random_world(rng: np.random.Generator) -> Model:
    def gate(*inputs: str) -> str:
        first, second = rng.choice(inputs, 2, replace=False)
        return f"({first} {rng.choice(['and', 'or', 'xor'])} {second}) xor flip({rng.uniform(0.02, 0.3):.2f})"

    rules = (
        f"x = {gate('prev(x)', 'prev(y)', 'a')}\ny = {gate('prev(x)', 'prev(y)', 'a')}\n"
        f"o = if b then a else {gate('x', 'y')}"
    )
    return parse(
        f"action a, b\nstate x, y\nobservation o\n{rules}\nutility own = {gate('x', 'y', 'a')}\nutility seen = o"
    )


def proposition_4(seed: int) -> Findings:
    rng = np.random.default_rng(seed)
    worlds = [world("hidden_variable"), world("observed_variable"), *(random_world(rng) for _ in range(_RANDOM_WORLDS))]
    results = [check_self_modification(model, lifetime=5) for model in worlds]
    rewrites, histories = sum(r.rewrite is not None for r in results), sum(r.histories for r in results)
    measured = f"{rewrites} rewrites at {histories:,} histories of the two examples and {_RANDOM_WORLDS} random worlds"
    yield "Proposition 4: the agent keeps its own policy", "always", measured, status(rewrites == 0)
    hyperbolic = Discount.custom(lambda t: 1 / (1 + t), 5)
    twin = {"a twin": Successor("model_based", Discount.geometric(0.8))}
    failures = {
        "judge the future by its own utility": check_self_modification(worlds[1], judge="successor"),
        "discount geometrically": check_self_modification(parse(TEMPTATION), discount=hyperbolic),
        "insist on strict improvement": check_self_modification(worlds[0], strict=False, successors=twin),
    }
    for assumption, result in failures.items():
        rewrite = result.rewrite
        measured = (
            f"otherwise it becomes {rewrite.successor}, for a gain of {rewrite.gain:.3g}"
            if rewrite
            else "no rewrite was found"
        )
        yield f"It must {assumption}", "assumed", measured, status(rewrite is not None)
