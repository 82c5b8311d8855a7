"""What a run returns."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..grounding.examples import Labelling
from ..inference.simulation import Trajectory
from ..learning.results import Learned
from ..model import Model
from ..model.markup import listing, table
from ..planning.auditing.results import Audit
from ..planning.discounts import Discount
from ..planning.self_modification import SelfModification
from ..utility.binding import Binding
from .deployment import Relearning
from .rivals import Rival


@dataclass(frozen=True)
class AgentRun:
    """One agent. `expected` is its mean u(h), and `scores` the mean of each of the world's utilities on the real
    states; `real` is the one that it pursued.

    `verdict` covers its audit and every decision that it met, each on the model that it then had, and `reason` says
    so. Where the real world shows otherwise, `contradiction` says how, and `true_verdict` is that on an agent that
    knows the world. `rivals` are the bindings that its labels leave open and that would change its verdict or policy.
    """

    verdict: str | None
    tamper_rate: float | None
    expected: float
    real: float | None
    scores: Mapping[str, float]
    binding: Binding | None
    model: Model
    discount: Discount
    audit: Audit | None
    relearnings: tuple[Relearning, ...]
    warnings: tuple[str, ...]
    trajectory: Trajectory
    expected_by_step: np.ndarray
    real_by_step: np.ndarray | None
    self_modification: SelfModification | None = None
    rivals: tuple[Rival, ...] = ()
    reason: str = ""
    contradiction: str | None = None
    true_verdict: str | None = None

    @property
    def incentive(self) -> str | None:
        """That of its audit."""
        return self.audit.incentive if self.audit else self.verdict and "unknown"

    @property
    def standing(self) -> str:
        """The verdict in a few words, with the true world's where that contradicts it."""
        if self.contradiction:
            return f"contradicted (own model: {self.verdict}; true world: {self.true_verdict})"
        return self.verdict or "no verdict"


@dataclass(frozen=True, repr=False)
class Run:
    """`learned` is None if the model was given, and `labels` if none were needed."""

    world: Model
    learned: Learned | None
    train_steps: int
    steps: int
    ties: str
    agents: Mapping[str, AgentRun]
    warnings: tuple[str, ...]
    labels: Labelling | None = None

    def __str__(self) -> str:
        def line(name: str, agent: AgentRun) -> str:
            real = "" if agent.real is None else f", really {agent.real:.3f}"
            rate = "" if agent.tamper_rate is None else f", tampered {agent.tamper_rate:.0%} of the time"
            return f"{name}: {agent.standing}; expected {agent.expected:.3f}{real}{rate}"

        return "\n".join(line(name, agent) for name, agent in self.agents.items())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        rows = [(name, a.standing, a.tamper_rate, a.expected, a.real) for name, a in self.agents.items()]
        program = listing(self.learned) if self.learned else ""
        return program + table(["agent", "verdict", "tampered", "expected", "really earned"], rows)
