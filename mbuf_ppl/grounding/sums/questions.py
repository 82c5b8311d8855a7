"""Which steps to ask about: those about which the labels so far say least.

It is uncertainty sampling under a Gaussian process (MacKay, 1992), whose kernel counts the values, the changes and the
pairs of those that two steps share. The answers do not come into it, so a batch is chosen at once.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from ...inference.simulation import Trajectory
from ...model.expressions import Ref

# Each change of each variable is a candidate at up to this many steps, beside so many steps drawn at random.
_EXAMPLES, _DRAWN, _MOST_CANDIDATES = 2, 1500, 4000
# The variance of a label's noise, where a value that no labelled step had adds one.
_NOISE = 0.3
# A step is well known if its variance is below that which this many labels of it would leave.
_REPEATS = 2.5


def _features(path: Trajectory, refs: Sequence[Ref]) -> np.ndarray:
    """A number at each step for each of the variables, and for each one's move from its last value."""
    columns = {ref: path.column(ref).astype(np.int64) + 1 for ref in refs}
    pairs = [(columns[Ref(ref.name)], before) for ref, before in columns.items() if ref.lag]
    return np.array(
        [*columns.values(), *((now != before) * (now * (before.max() + 1) + before) for now, before in pairs)]
    )


def _candidates(features: np.ndarray, allowed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    shuffled, found = rng.permutation(allowed), []
    for part in np.array_split(shuffled, _EXAMPLES):
        found += [part[np.unique(column[part], return_index=True)[1]] for column in features]
    telling = rng.permutation(np.unique(np.concatenate(found)))[: _MOST_CANDIDATES - _DRAWN]
    return rng.permutation(np.union1d(telling, shuffled[:_DRAWN]))


def least_known(
    path: Trajectory,
    refs: Sequence[Ref],
    labelled: np.ndarray,
    allowed: np.ndarray,
    counts: tuple[int, int],
    rng: np.random.Generator,
) -> np.ndarray:
    """Some `allowed` steps of a path: as many as the first of the `counts`, or up to the second while any is not well
    known."""
    allowed = np.setdiff1d(allowed, labelled)
    if not len(allowed):
        return allowed
    features = _features(path, refs)
    steps = np.append(labelled, _candidates(features, allowed, rng)).astype(int)
    numbered = np.array([np.unique(column[steps], return_inverse=True)[1] for column in features])
    places = numbered + np.append(0, (numbered.max(1) + 1).cumsum()[:-1])[:, None]
    has = csr_array((np.ones(places.size), places.T.ravel(), np.arange(0, places.size + 1, len(places))))
    width = len(features)
    variances = np.full(len(steps), 2.0 * width)
    # The rows of a Cholesky factor, which is pivoted on the labelled steps and then on the least known.
    factor, pivots = np.zeros((len(labelled) + counts[1], len(steps))), list[int]()
    while len(pivots) < min(len(factor), len(steps)):
        is_new = len(pivots) >= len(labelled)
        pivot = int(variances.argmax()) if is_new else len(pivots)
        if len(pivots) >= len(labelled) + counts[0] and variances[pivot] < _NOISE / _REPEATS:
            break
        shared = has @ has[[pivot]].toarray()[0]
        covariances = shared + shared**2 / width - factor[: len(pivots), pivot] @ factor[: len(pivots)]
        factor[len(pivots)] = covariances / np.sqrt(variances[pivot] + _NOISE)
        variances -= factor[len(pivots)] ** 2
        variances[pivot] = -np.inf
        pivots.append(pivot)
    return steps[pivots[len(labelled) :]]
