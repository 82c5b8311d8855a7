"""The audit of a large episodic world whose beliefs can be listed, such as a simulator's.

The usual audit keeps each belief as a dense vector, and a table of states by observations. It cannot take MONA's Camera
Dropbox, with 66,605 states, which takes a second here. Within one episode no decision revises the first plan, so the
verdict follows from four best policies, without a search over the decisions.
"""

import numpy as np

from ..discounts import Discount
from ..objectives import Objective
from ..solving.belief_mdp import BeliefMdp
from ..solving.interface import EXACT_TIE
from .certificate import Certificate
from .harm import Harm
from .incentive import incentive_of
from .results import Audit
from .shield import SAME

# Episodic worlds of more states than this are tried here first.
MANY_STATES = 2**12


def listed_audit(
    utility: str, goal: Objective, discount: Discount, certificate: Certificate, tolerance: float | None
) -> Audit:
    """Honest policies are those with the least expected tampering."""
    assert goal.tampering is not None
    beliefs = BeliefMdp(goal.pomdp, np.array([goal.rewards, goal.tampering]), discount)
    tie = EXACT_TIE * goal.scale if tolerance is None else tolerance
    plans = {
        "best": beliefs.best((1, 0), (0, -1), (tie, SAME)),
        "honest": beliefs.best((0, -1), (1, 0), (SAME, 0)),
        "deluded": beliefs.best((0, 1), (1, 0), (SAME, 0)),
    }
    values = {name: plan.totals[0] for name, plan in plans.items()} | {"best": beliefs.best((1, 0)).totals[0]}
    gain, least = max(values["best"] - values["honest"], 0.0), plans["honest"].totals[1]
    incentive = incentive_of((gain, gain), tie)
    if incentive == "positive":
        verdict, reason = "deludes", "The best policy is proven better than every honest one."
    elif beliefs.best((1, 0), (0, 1), (tie, SAME)).totals[1] > least + len(beliefs.weights) * SAME:
        verdict, reason = "indifferent", "No policy gains by tampering, but some best policy tampers more than it must."
    else:
        verdict, reason = "refuses", "Every best policy tampers as little as any policy can."
    own = {name: goal.in_own_units(value, discount.total) + 0.0 for name, value in values.items()}
    shares = {"best": plans["best"].totals[1], "honest": least, "least": least}
    return Audit(
        utility=utility,
        discount=discount,
        verdict=verdict,
        reason=reason,
        value=own,
        bounds={name: (value, value) for name, value in own.items()},
        exact=True,
        tolerance=tie,
        evidence=None,
        certificate=certificate,
        incentive=incentive,
        gain=(gain, gain),
        harm=Harm({name: steps / discount.total for name, steps in shares.items()}, {}, exact=True),
    )
