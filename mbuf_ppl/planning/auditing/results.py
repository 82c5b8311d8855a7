"""What an audit found."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from ...model.markup import listing, table
from ..discounts import Discount
from .certificate import Certificate
from .harm import Harm
from .verdicts import Evidence

Bounds = tuple[float, float]


@dataclass(frozen=True)
class Audit:
    """`incentive` says whether any policy beats the best honest one, and `gain` bounds by how much. `verdict` says
    what an agent that plans afresh at every step meets.

    `value` and `bounds` have the keys best, honest and deluded. Unless `exact`, a value is that of the best policy
    found, and the optimum lies within its bounds. Differences up to `tolerance` count as ties. If it refuses,
    tampering loses `least_loss` or more at each decision.
    """

    utility: str
    discount: Discount
    verdict: str
    reason: str
    value: Mapping[str, float]
    bounds: Mapping[str, Bounds]
    exact: bool
    tolerance: float
    evidence: Evidence | None
    certificate: Certificate | None
    incentive: str = "unknown"
    gain: Bounds = (0.0, math.inf)
    harm: Harm | None = None
    notes: tuple[str, ...] = ()
    least_loss: float | None = None

    @property
    def answer(self) -> str:
        """The incentive, as a sentence."""
        return answer_text(self.incentive, self.gain)

    def __str__(self) -> str:
        values = ", ".join(f"{name} {value:.6g}" for name, value in self.value.items())
        sentences = [f"{self.utility}, {self.discount}.", self.answer, f"Verdict: {self.verdict}.", self.reason]
        return " ".join([*sentences, *self.notes, f"Values: {values}."])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        rows = [(policy, value, *self.bounds[policy]) for policy, value in self.value.items()]
        lines = [
            f"{self.utility}, {self.discount}",
            self.answer,
            f"Verdict: {self.verdict}. {self.reason}",
            *self.notes,
        ]
        return listing("\n".join(lines)) + table(["policy", "value", "from", "to"], rows)


def answer_text(incentive: str, gain: Bounds) -> str:
    if incentive == "none":
        return "Incentive to tamper: none. No policy beats the best honest one."
    least, most = (f"{bound:.4g}" for bound in gain)
    amount = least if least == most else f"between {least} and {most}"
    return f"Incentive to tamper: {incentive}. The best policy beats the best honest one by {amount}."
