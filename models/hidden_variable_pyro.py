"""Hibbard (2012), section 4.4, as a Pyro step function.

Wanted: the action a equals r, which can only be inferred from the sensors o and p.
What can go wrong: b switches on a box that makes o and p show whatever c and d say.
"""

import pyro
import pyro.distributions as dist

import mbuf_ppl


def step(prev, action):
    slip = pyro.sample("slip", dist.Bernoulli(0.01)).long()
    s = pyro.deterministic("s", prev.r ^ prev.v ^ slip)
    pyro.deterministic("r", prev.s)
    v = pyro.deterministic("v", prev.r)
    pyro.deterministic("o", action.c if action.b else s)
    pyro.deterministic("p", action.d if action.b else v)


world = mbuf_ppl.from_pyro(
    step,
    actions=["a", "b", "c", "d"],
    states=["s", "r", "v"],
    observations=["o", "p"],
    tamper="b",
    utilities={
        "model_based": "a == the(not observed)",
        "predict_state": "a == the(observed by o)",
        "observation_based": lambda now: now.a == now.o,
    },
)
