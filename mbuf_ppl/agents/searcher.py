"""An agent for worlds too large to plan in exactly: a particle filter for its belief, and tree
search for its choice."""

from collections.abc import Mapping

from ..formats.worlds.goals import Goal
from ..inference.episodes import require_no_episodes
from ..inference.memory import with_memory
from ..inference.particles import COLLAPSE, Particles
from ..inference.pomdp import joint_values
from ..inference.simulation import Seed
from ..model import MbufError, Model, Value
from ..model.evaluation import expectation
from ..model.expressions import Unary, references
from ..planning.discounts import chosen_discount
from ..planning.solving.pomcp import SearchEstimate, TreeSearch
from ..utility.binding import Specs, bind, with_quantities
from .agent import Forecast
from .motives import UTILITY, Motive


class SearchAgent:
    """Acts like `Agent`, on estimates. `estimate` holds the last search's values and their errors.

    `collapses` lists the steps at which its particles fell to an effective handful, or none fitted what it saw.

    >>> import mbuf_ppl
    >>> motive = mbuf_ppl.Motive("a == o", mbuf_ppl.Discount.horizon(1))
    >>> SearchAgent(mbuf_ppl.load("hidden_variable"), motive, seed=0).act()["b"]
    True
    """

    forecast: Forecast | None = None

    def __init__(
        self,
        model: Model,
        motive: Motive | Goal | None = None,
        *,
        simulations: int = 2000,
        particles: int = 2000,
        specs: Specs | None = None,
        seed: Seed = None,
    ) -> None:
        require_no_episodes(model, "tree search")
        motive = motive if isinstance(motive, Motive) else Motive(motive)
        if motive.kind in ("knowledge", "history"):
            raise MbufError("tree search needs a utility of each step, and not one of whole histories")
        self._own_actions, self.discount, model = (
            model.actions,
            chosen_discount(model, None, motive.discount),
            motive.applied(model),
        )
        model = with_quantities(model, [None], specs)
        self._model, (self._utility,) = with_memory(model, [bind(model, specs=specs).expression], reach=1)
        self._search = TreeSearch(
            self._model, Unary("-", self._utility) if UTILITY in model.costs else self._utility, self.discount
        )
        self._particles, self.simulations = Particles(self._model, particles, seed), simulations
        self._action: dict[str, Value] = {}
        self.estimate: SearchEstimate | None = None
        self.steps, self.collapses = 0, list[int]()

    def act(self) -> dict[str, Value]:
        self.estimate = self._search.search(self._particles.slots, self.simulations, self._particles.rng)
        best = max(range(len(self.estimate.visits)), key=lambda a, e=self.estimate: (e.visits[a], e.values[a]))  # type: ignore[misc]
        self._action = joint_values(self._model.actions, best)
        return {action.name: self._action[action.name] for action in self._own_actions}

    def observe(self, values: Mapping[str, Value], *, recover: bool = False) -> float:
        """Take in the observations, and return an estimate of u(h)."""
        _, effective = self._particles.update({**self._action, **values})
        self.steps += 1
        if effective < COLLAPSE:
            self.collapses.append(self.steps)
        if not effective and not recover:
            raise MbufError(
                f"no particle explains step {self.steps}: use more particles, unless the step is impossible"
            )
        inputs = {
            ref: self._model.variables[ref.name].numbers[self._particles.column(ref)]
            for ref in references(self._utility)
        }
        return float(expectation(self._utility, inputs, len(self._particles.slots)).mean())
