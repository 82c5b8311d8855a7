"""One gradient of section 4.4's likelihood in alpha: our distribution beside Pyro's own enumeration."""

import pyro
import pyro.distributions as dist
import torch
from common import timed
from pyro.infer import TraceEnum_ELBO

import mbuf_ppl

STEPS = 200


def main() -> None:
    world = mbuf_ppl.load("hidden_variable")
    history = mbuf_ppl.simulate(world, STEPS, seed=0, actions={"b": False}).history
    seen = torch.tensor([history.columns[name].tolist() for name in "op"], dtype=torch.float64)

    def enumerated(slip: torch.Tensor) -> None:
        def bit(name: str, chance: torch.Tensor) -> torch.Tensor:
            return pyro.sample(name, dist.Bernoulli(chance), infer={"enumerate": "parallel"})

        for t in pyro.markov(range(-1, STEPS)):
            if t < 0:
                s, r, v = (bit(name, torch.tensor(0.5, dtype=torch.float64)) for name in "srv")
                continue
            s, r, v = bit(f"s{t}", torch.where(r != v, 1 - slip, slip)), bit(f"r{t}", s), bit(f"v{t}", r)
            pyro.sample(f"o{t}", dist.Bernoulli(s), obs=seen[0, t])
            pyro.sample(f"p{t}", dist.Bernoulli(v), obs=seen[1, t])

    slip, elbo = torch.tensor(0.02, dtype=torch.float64, requires_grad=True), TraceEnum_ELBO(max_plate_nesting=0)

    def ours() -> torch.Tensor:
        observations = mbuf_ppl.Observations(world, history, {"s": slip})
        return observations.log_prob(observations.observed)

    theirs, slow = timed(
        lambda: torch.autograd.grad(-elbo.differentiable_loss(enumerated, lambda _: None, slip), slip)[0], 2
    )
    found, quick = timed(lambda: torch.autograd.grad(ours(), slip)[0], 5)
    torch.testing.assert_close(found, theirs, rtol=1e-6, atol=1e-6)
    print(f"{STEPS} steps: ours {quick * 1e3:.2f} ms, Pyro's enumeration {slow * 1e3:.0f} ms, {slow / quick:.0f} times")


if __name__ == "__main__":
    main()
