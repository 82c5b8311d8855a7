"""u(h), one step at a time."""

from collections.abc import Mapping

import numpy as np

from ..inference.memory import with_memory
from ..inference.online import Filter
from ..model import Model, Value
from ..model.evaluation import summands
from ..model.expressions import references
from .binding import Specs, bind, with_quantities
from .expectation import mean_over


class UtilityFilter:
    def __init__(self, model: Model, utility: str | None, specs: Specs | None) -> None:
        model = with_quantities(model, [utility], specs)
        self._model, (expr,) = with_memory(model, [bind(model, utility, specs=specs).expression], reach=0)
        actions = {action.name for action in model.actions}
        self._terms = [
            (scale, term, tuple(r.name for r in references(term) if r.name not in actions))
            for scale, term in summands(expr)
        ]
        self._filter = Filter(self._model, together=tuple(names for _, _, names in self._terms))
        self.reset = self._filter.reset

    def update(self, values: Mapping[str, Value]) -> float:
        self._filter.update(values)
        total, variables = 0.0, self._model.variables
        for scale, term, names in self._terms:
            acted = [ref for ref in references(term) if ref.name not in names]
            inputs = {
                ref: np.array([variables[ref.name].numbers[variables[ref.name].index(values[ref.name])]])
                for ref in acted
            }
            total += scale * mean_over(self._model, term, names, self._filter.joint(names)[None], inputs)[0]
        return float(total)
