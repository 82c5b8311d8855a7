import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from reference import random_history, random_model

import mbuf_ppl as mb


def test_gradcheck(engine):
    for seed in (0, 1, 3):
        model = random_model(seed)
        history = random_history(model, 5, seed, missing=0.2, episodes=2)
        named = {name: p for name, p in mb.probabilities(model).items() if np.min(p) > 0}
        tensors = [torch.tensor(p, dtype=torch.float64, requires_grad=True) for p in named.values()]

        def log_likelihood(*values, model=model, history=history, named=named):
            return mb.torch_log_likelihood(model, history, dict(zip(named, values, strict=True)))

        assert log_likelihood(*tensors).item() == pytest.approx(mb.log_likelihood(model, history))
        assert torch.autograd.gradcheck(log_likelihood, tensors)


def test_the_posterior_of_alpha_matches_a_grid(hidden):
    history = mb.simulate(hidden, 600, seed=0).history
    grid = np.linspace(0.0005, 0.08, 80)
    logs = np.array([mb.log_likelihood(mb.parse(str(hidden).replace("0.01", f"{p}")), history) for p in grid])
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    mean, spread = 1 - grid @ weights, math.sqrt(grid**2 @ weights - (grid @ weights) ** 2)

    def model():
        alpha = pyro.sample("alpha", dist.Uniform(torch.tensor(0.5, dtype=torch.float64), 1.0))
        observations = mb.Observations(hidden, history, {"s": 1 - alpha})
        pyro.sample("h", observations, obs=observations.observed)

    pyro.set_rng_seed(0)
    pyro.clear_param_store()
    chain = MCMC(NUTS(model), 80, 30, disable_progbar=True)
    chain.run()
    draws = chain.get_samples()["alpha"]
    assert abs(draws.mean() - mean) < 0.4 * spread
    assert draws.std() == pytest.approx(spread, rel=0.3)
    guide = AutoNormal(model)
    fit = SVI(
        model,
        guide,
        pyro.optim.Adam({"lr": 0.2}),
        Trace_ELBO(num_particles=2, vectorize_particles=True, max_plate_nesting=0),
    )
    for _ in range(60):
        fit.step()
    assert abs(guide.median()["alpha"] - mean) < 1.5 * spread


def test_the_distribution_samples_and_scores(hidden):
    history = mb.simulate(hidden, 30, seed=0).history
    observations = mb.Observations(hidden, history, {"s": torch.tensor([0.01, 0.3])})
    draws = observations.sample((3,))
    assert draws.shape == (3, 2, 30, 2)
    assert observations.log_prob(draws).isfinite().all()
    assert observations.log_prob(observations.observed)[0].item() == pytest.approx(
        mb.log_likelihood(hidden, history), rel=1e-6
    )
    with pytest.raises(mb.MbufError, match="no probability alpha; it has s"):
        mb.Observations(hidden, history, {"alpha": 0.5})


def test_the_second_derivative_against_torchs_own_of_the_forward_algorithm():
    world = mb.parse(
        "state s\nobservation o : 0..2\ns = prev(s) xor flip(0.1)\no = if s then choice(0: 0.2, 1: 0.3, 2: 0.5) else 0"
    )
    history = mb.simulate(world, 40, seed=0).history

    def ours(z):
        return mb.torch_log_likelihood(world, history, {"s": z[0].sigmoid(), "o": z[1:].softmax(0)})

    def forward_algorithm(z):
        p, belief, total = z[0].sigmoid(), torch.full([2], 0.5, dtype=torch.float64), 0
        for seen in history.columns["o"].tolist():
            belief = ((1 - p) * belief + p * belief.flip(0)) * torch.stack(
                [z[0] * 0 + (seen == 0), z[1:].softmax(0)[seen]]
            )
            total, belief = total + belief.sum().log(), belief / belief.sum()
        return total

    z = torch.tensor([-1.0, 0.3, 0.0, 0.5], dtype=torch.float64, requires_grad=True)
    hessians = [torch.autograd.functional.hessian(f, z, create_graph=True) for f in (ours, forward_algorithm)]
    assert torch.allclose(*hessians, rtol=1e-6, atol=1e-7)
    with pytest.raises(mb.MbufError, match="twice, and no further"):
        hessians[0].sum().backward()


@pytest.mark.parametrize("is_used", [True, False])
def test_an_enumerated_latent_around_the_observations(is_used):
    from pyro.infer import TraceEnum_ELBO

    world = mb.parse("state s\nobservation o\ns = prev(s) xor flip(0.1)\no = s xor flip(0.2)")
    history, rates = mb.simulate(world, 30, seed=0).history, [0.1, 0.4] if is_used else [0.1, 0.1]

    def mixture():
        k = pyro.sample("k", dist.Categorical(torch.ones(2)), infer={"enumerate": "parallel"})
        seen = mb.Observations(world, history, {"s": torch.tensor(rates)[k] if is_used else 0.1})
        pyro.sample("h", seen, obs=seen.observed)

    each = torch.stack([mb.torch_log_likelihood(world, history, {"s": rate}) for rate in rates])
    assert -TraceEnum_ELBO(max_plate_nesting=0).loss(mixture, lambda: None) == pytest.approx(
        float(each.exp().mean().log()), abs=1e-4
    )
