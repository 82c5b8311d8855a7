"""The likelihood as a differentiable torch function, and as a Pyro distribution, with the states summed out."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from pyro.distributions import TorchDistribution, constraints

from ..inference.gradients import Values, gradient, named_probabilities, with_values
from ..inference.queries import log_likelihood
from ..inference.simulation import Simulator
from ..model import History, MbufError, Model


class _LogLikelihood(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, model: Model, history: History, names: list[str], *tensors: torch.Tensor) -> torch.Tensor:
        values = {name: tensor.detach().double().numpy() for name, tensor in zip(names, tensors, strict=True)}
        if any(context.needs_input_grad):
            value, slopes = gradient(model, history, values)
            context.slopes = [
                torch.as_tensor(slopes[name]).to(tensor) for name, tensor in zip(names, tensors, strict=True)
            ]
        else:
            value = log_likelihood(with_values(model, values), history)
        return torch.tensor(value, dtype=torch.float64)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, upstream: torch.Tensor) -> tuple:
        return None, None, None, *((upstream * slope).to(slope) for slope in context.slopes)


def torch_log_likelihood(model: Model, history: History, probabilities: Mapping[str, Any]) -> torch.Tensor:
    """log P(h | q) as a float64 tensor that can be differentiated once in `probabilities`.

    A key is one of `mbuf_ppl.probabilities(model)`. Its value is the chance of a `flip`, or the weights of a `choice`.

    >>> import mbuf_ppl
    >>> coin, p = mbuf_ppl.parse("observation o\\no = flip(0.8)"), torch.tensor(0.5, requires_grad=True)
    >>> torch_log_likelihood(coin, History((), coin.observations, {"o": [1, 0, 1]}), {"o": p}).backward()
    >>> float(p.grad)
    2.0
    """
    tensors = [torch.as_tensor(v, dtype=None if torch.is_tensor(v) else torch.float64) for v in probabilities.values()]
    return _LogLikelihood.apply(model, history.aligned(model), list(probabilities), *tensors)


class Observations(TorchDistribution):
    """The distribution of a history's observations, as value indices [step, observation], given its actions.

    `observed` is the history's own, in which -1 is missing: `pyro.sample("h", d, obs=d.observed)`. The probabilities
    may share leading batch dimensions, as under Pyro's vectorised particles.
    """

    arg_constraints: ClassVar[dict] = {}
    support = constraints.independent(constraints.integer, 2)

    def __init__(self, model: Model, history: History, probabilities: Mapping[str, Any] | None = None) -> None:
        self.model, self.history = model, history.aligned(model)
        given = {
            name: torch.as_tensor(v, dtype=None if torch.is_tensor(v) else torch.float64)
            for name, v in (probabilities or {}).items()
        }
        own = named_probabilities(model, given)
        batch = torch.broadcast_shapes(*(value.shape[: value.dim() - own[name].ndim] for name, value in given.items()))
        self.probabilities = {name: value.expand(batch + own[name].shape) for name, value in given.items()}
        super().__init__(batch, torch.Size([len(history), len(model.observations)]), validate_args=False)

    @property
    def observed(self) -> torch.Tensor:
        return torch.from_numpy(
            np.column_stack([self.history.columns[o.name] for o in self.model.observations]).astype(np.int64)
        )

    def _at(self, shape: torch.Size, index: tuple[int, ...]) -> dict[str, torch.Tensor]:
        return {
            name: v.expand(shape + v.shape[len(self.batch_shape) :])[index] for name, v in self.probabilities.items()
        }

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        if value.shape[-2:] != self.event_shape:
            raise MbufError(f"the observations must have the shape {tuple(self.event_shape)}, not {tuple(value.shape)}")
        shape, found = torch.broadcast_shapes(value.shape[:-2], self.batch_shape), []
        for index in np.ndindex(*shape):
            seen = value.expand(shape + self.event_shape)[index].long().numpy()
            columns = {**self.history.columns, **{o.name: seen[:, j] for j, o in enumerate(self.model.observations)}}
            history = History(self.model.actions, self.model.observations, columns, self.history.starts)
            found.append(torch_log_likelihood(self.model, history, self._at(shape, index)))
        return torch.stack(found).reshape(shape)

    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
        shape, model = torch.Size(sample_shape) + self.batch_shape, self.model
        actions = np.array([self.history.columns[a.name] for a in model.actions]).reshape(-1, len(self.history))
        draws = []
        for index in np.ndindex(*shape):
            values: Values = {name: v.detach().double().numpy() for name, v in self._at(shape, index).items()}
            simulator = Simulator(with_values(model, values), int(torch.randint(2**31, ())))
            draws.append(
                simulator.run(actions, self.history.first_steps)[0][len(model.actions) + len(model.states) :].T
            )
        return torch.from_numpy(np.array(draws, np.int64)).reshape(shape + self.event_shape)
