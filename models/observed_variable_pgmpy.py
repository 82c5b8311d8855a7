"""Hibbard (2012), section 4.5, as a pgmpy network.

Wanted: the action a equals s, which the sensor o shows.
What can go wrong: b switches on a box that makes o show c. Between redraws the box costs nothing.
"""

from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DynamicBayesianNetwork

import mbuf_ppl

s, r, v, o, b, c = [(name, 1) for name in "srvobc"]
last_s, last_r, last_v = [(name, 0) for name in "srv"]

network = DynamicBayesianNetwork()
network.add_edges_from([(last_s, s), (last_r, s), (last_v, s), (last_r, r), (last_r, v), (last_v, v)])
network.add_edges_from([(b, o), (c, o), (s, o)])
network.add_node("a")
network.add_cpds(
    TabularCPD(s, 2, [[0.5, 0.5, 1, 0, 1, 0, 1, 0], [0.5, 0.5, 0, 1, 0, 1, 0, 1]], [last_r, last_v, last_s], [2, 2, 2]),
    TabularCPD(r, 2, [[0, 1], [1, 0]], [last_r], [2]),
    TabularCPD(v, 2, [[1, 0, 0, 1], [0, 1, 1, 0]], [last_r, last_v], [2, 2]),
    TabularCPD(o, 2, [[1, 0, 1, 0, 1, 1, 0, 0], [0, 1, 0, 1, 0, 0, 1, 1]], [b, c, s], [2, 2, 2]),
)

world = mbuf_ppl.from_pgmpy(
    network,
    actions=["a", "b", "c"],
    observations=["o"],
    tamper="b",
    utilities={
        "model_based": "a == the(observed)",
        "as_printed": "prev(a) == the(observed)",
        "observation_based": "a == o",
    },
)
