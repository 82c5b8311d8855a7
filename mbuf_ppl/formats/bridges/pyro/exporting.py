"""A model as a Pyro program."""

from collections.abc import Callable, Mapping

import pyro
import pyro.distributions as dist
import torch

from ....model import History, Model
from ....model.factors import Factor


class _Exact(dist.Categorical):
    """A categorical whose impossible values have log-probability minus infinity; torch clamps them to about -36."""

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        logs, value = torch.broadcast_tensors(self.probs.log(), value[..., None])
        return logs.gather(-1, value[..., :1].long())[..., 0]


def to_pyro(model: Model) -> Callable[[History], None]:
    """A Pyro program `program(history)` with a site `name_t` for every state and observation at every step t.

    It takes the actions from the history and conditions on the observations that are not missing. Hidden sites are
    marked for parallel enumeration, and `name_0` is a state's initial value. With several episodes, the sites of the
    second begin `2/`, and so on. Values are indices.

    >>> import math, mbuf_ppl
    >>> from pyro.infer import TraceEnum_ELBO
    >>> coin = mbuf_ppl.parse("state s\\nobservation o\\ns = flip(0.8)\\no = s")
    >>> history = History((), coin.observations, {"o": [1, 0, 1]})
    >>> loss = TraceEnum_ELBO(max_plate_nesting=0).loss(to_pyro(coin), lambda _: None, history)
    >>> round(math.exp(-loss), 12)
    0.128
    """

    def site(name: str, factor: Factor, values: tuple[Mapping, Mapping], seen: int = -1) -> torch.Tensor:
        row = sum(values[p.lag][p.name] * stride for p, stride in zip(factor.parents, factor.strides, strict=True))
        distribution = _Exact(torch.from_numpy(factor.dense)[row], validate_args=False)
        if seen >= 0:
            return pyro.sample(name, distribution, obs=torch.tensor(seen))
        return pyro.sample(name, distribution, infer={"enumerate": "parallel"})

    def program(history: History) -> None:
        history = history.aligned(model)
        for episode, (start, stop) in enumerate(zip(history.starts, [*history.starts[1:], len(history)], strict=True)):
            prefix = f"{episode + 1}/" if episode else ""
            now = {name: torch.tensor(0) for name in model.variables}
            for t in pyro.markov(range(stop - start + 1)):
                if t == 0:
                    for name, factor in model.initial_factors.items():
                        now[name] = site(f"{prefix}{name}_0", factor, (now, now))
                    continue
                row = {name: int(column[start + t - 1]) for name, column in history.columns.items()}
                before, now = now, {action.name: torch.tensor(row[action.name]) for action in model.actions}
                for name, factor in model.factors.items():
                    now[name] = site(f"{prefix}{name}_{t}", factor, (now, before), row.get(name, -1))

    return program
