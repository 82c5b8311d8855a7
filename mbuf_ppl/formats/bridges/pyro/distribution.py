"""The likelihood as a differentiable torch function, and as a Pyro distribution, with the states summed out."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from pyro.distributions import TorchDistribution, constraints

from ....inference.gradients import Values, gradient, named_probabilities, with_values
from ....inference.queries import log_likelihood
from ....inference.simulation import Simulator
from ....model import History, MbufError, Model

# The second derivative is a central difference of the exact first one, over this share of the way to 0 or 1. Its
# relative error is about the square of the share, and rounding adds 1e-16 over the share.
_STEP = 1e-4


def _arrays(names: list[str], tensors: Sequence[torch.Tensor]) -> dict[str, np.ndarray]:
    return {name: tensor.detach().double().numpy() for name, tensor in zip(names, tensors, strict=True)}


def _tensors(arrays: Values, like: Sequence[torch.Tensor]) -> tuple[torch.Tensor, ...]:
    return tuple(torch.as_tensor(array).to(tensor) for array, tensor in zip(arrays.values(), like, strict=True))


class _LogLikelihood(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, model: Model, history: History, names: list[str], *tensors: torch.Tensor) -> torch.Tensor:
        values = _arrays(names, tensors)
        if not any(context.needs_input_grad):
            return torch.tensor(log_likelihood(with_values(model, values), history), dtype=torch.float64)
        value, context.slopes = gradient(model, history, values)
        context.question = model, history, names
        context.save_for_backward(*tensors)
        return torch.tensor(value, dtype=torch.float64)

    @staticmethod
    def backward(context: Any, upstream: torch.Tensor) -> tuple:
        slopes = _Gradient.apply(context.question, context.slopes, *context.saved_tensors)
        return None, None, None, *((upstream * slope).to(slope) for slope in slopes)


class _Gradient(torch.autograd.Function):
    """Slopes that are already known, as a function of the probabilities."""

    @staticmethod
    def forward(context: Any, question: tuple, slopes: Values, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        context.question = question
        context.save_for_backward(*tensors)
        return _tensors(slopes, tensors)

    @staticmethod
    def backward(context: Any, *directions: torch.Tensor) -> tuple:
        return None, None, *_Curvature.apply(context.question, *directions, *context.saved_tensors)


class _Curvature(torch.autograd.Function):
    """How the gradient changes along a direction. The arguments are the direction, and then the probabilities."""

    @staticmethod
    def forward(context: Any, question: tuple, *both: torch.Tensor) -> tuple[torch.Tensor, ...]:
        model, history, names = question
        tensors = both[len(names) :]
        direction, values = _arrays(names, both[: len(names)]), _arrays(names, tensors)
        speeds = [abs(direction[name][direction[name] != 0]) for name in names]
        rooms = [np.minimum(values[name], 1 - values[name])[direction[name] != 0] for name in names]
        reach = np.concatenate(rooms) / np.concatenate(speeds)
        if not len(reach):
            return tuple(map(torch.zeros_like, tensors))
        if reach.min() <= 0:
            raise MbufError("the log-likelihood has no second derivative at a probability of 0 or 1")
        step = _STEP * reach.min()
        ahead, behind = (
            gradient(model, history, {name: values[name] + sign * step * direction[name] for name in names})[1]
            for sign in (1, -1)
        )
        return _tensors({name: (ahead[name] - behind[name]) / (2 * step) for name in names}, tensors)

    @staticmethod
    def backward(context: Any, *_: torch.Tensor) -> tuple:
        raise MbufError("the log-likelihood can be differentiated twice, and no further")


def torch_log_likelihood(model: Model, history: History, probabilities: Mapping[str, Any]) -> torch.Tensor:
    """log P(h | q) as a float64 tensor that can be differentiated twice in `probabilities`.

    A key is one of `mbuf_ppl.probabilities(model)`. Its value is the chance of a `flip`, or the weights of a `choice`.
    The gradient is exact, and the second derivative is a difference of gradients, good to about seven digits.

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
        logs = torch.stack(found).reshape(shape)
        # Pyro's enumeration multiplies a batch with the other sites' factors, and needs them all of one type.
        is_single = any(value.dtype == torch.float32 for value in self.probabilities.values())
        return logs.float() if is_single and shape else logs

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
