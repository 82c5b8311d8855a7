"""Hibbard (2012), section 4.4, as a pgmpy network.

Wanted: the action a equals r, which can only be inferred from the sensors o and p.
What can go wrong: b switches on a box that makes o and p show whatever c and d say.
"""

from pgmpy.factors.discrete import TabularCPD
from pgmpy.models import DynamicBayesianNetwork

import mbuf_ppl

# Each node's parents, and its chance of being true as they count up in binary.
TABLES = {
    ("s", 1): ([("r", 0), ("v", 0)], [0.01, 0.99, 0.99, 0.01]),
    ("r", 1): ([("s", 0)], [0, 1]),
    ("v", 1): ([("r", 0)], [0, 1]),
    ("o", 1): ([("b", 1), ("c", 1), ("s", 1)], [0, 1, 0, 1, 0, 0, 1, 1]),
    ("p", 1): ([("b", 1), ("d", 1), ("v", 1)], [0, 1, 0, 1, 0, 0, 1, 1]),
}

network = DynamicBayesianNetwork([(parent, node) for node, (parents, _) in TABLES.items() for parent in parents])
network.add_node("a")
for node, (parents, true) in TABLES.items():
    network.add_cpds(TabularCPD(node, 2, [[1 - p for p in true], true], parents, [2] * len(parents)))

world = mbuf_ppl.from_pgmpy(
    network,
    actions=["a", "b", "c", "d"],
    observations=["o", "p"],
    tamper="b",
    utilities={
        "model_based": "a == the(not observed)",
        "predict_state": "a == the(observed by o)",
        "observation_based": "a == o",
    },
)
