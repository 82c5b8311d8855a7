"""The stopping rule.

The search ends when it has gone without a better program for as many tasks as it took to find the last one (at least
12), and one more for every 100 bits of the log that its best program leaves unexplained.

Those bits, -log2 P(h | q), are the most that a better fit could save. So a search that explains its log soon ends,
and one whose log still looks like noise, as a hidden parity's does, goes on.
"""

from .pool import CandidatePool
from .scoring import BITS_PER_NAT

# About one turn for each proposer.
_LEAST_PATIENCE = 12
# A search is hurried if its caller will go on to learn from a longer log, or if it shares its time with others. It
# waits no longer for having taken long.
_BITS_A_TASK, _BITS_A_HURRIED_TASK = 100, 1000


def is_settled(pool: CandidatePool, hurried: bool) -> bool:
    unexplained = -pool.best.log_likelihood * BITS_PER_NAT
    if hurried:
        patience = _LEAST_PATIENCE + unexplained // _BITS_A_HURRIED_TASK
    else:
        patience = max(pool.improved_at, _LEAST_PATIENCE) + unexplained // _BITS_A_TASK
    return pool.tasks - pool.improved_at >= patience
