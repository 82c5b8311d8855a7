"""Hibbard (2012), section 4.5, as a Pyro step function.

Wanted: the action a equals s, which the sensor o shows.
What can go wrong: b switches on a box that makes o show c. Between redraws the box costs nothing.
"""

import pyro
import pyro.distributions as dist

import mbuf_ppl


def step(prev, action):
    s = prev.s if prev.r or prev.v else pyro.sample("redraw", dist.Bernoulli(0.5))
    return {"s": s, "r": not prev.r, "v": prev.r ^ prev.v, "o": action.c if action.b else s}


world = mbuf_ppl.from_pyro(
    step,
    actions=["a", "b", "c"],
    states=["s", "r", "v"],
    observations=["o"],
    tamper=lambda now: now.b,
    utilities={
        "model_based": "a == the(observed)",
        "as_printed": "prev(a) == the(observed)",
        "observation_based": "a == o",
    },
)
