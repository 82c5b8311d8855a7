"""What the learner's steps cost, in the operations of `budget.py`.

The figures were measured on a few worlds, and are good to a factor of about two. They steer no choice between programs.
"""

from ..budget import CALL

# To edit a program's text and check the result.
EDIT = 100 * CALL
# To fit a small Boolean rule to a table of counts.
SMALL_RULE = 50 * CALL
# One visit to a row or a step in a compiled loop that reads memory out of order.
VISIT = 10


def rule_search(steps: int) -> float:
    """To choose the parents of one column and find its rule."""
    return 4000 * CALL + 100 * VISIT * steps


def forward_backward(steps: int, states: int) -> float:
    """One E step of a dense hidden Markov model, whose inner loops are vectorised."""
    return 20 * CALL + steps * (VISIT * (8 + states) + states**2 / 4)
