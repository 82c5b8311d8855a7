"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993). Everything that it returns is an estimate.

It is for worlds past the exact limit. Ours keeps independent components apart, and draws a state given the sensors that
read it where it can.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..kernels import kernel
from ..model import History, MbufError, Model, Value, limits
from ..model.expressions import Ref
from ..model.factors import Factor
from .components import split
from .online import step_indices
from .packed_network import Network, age, draw, pack, row_of, slots_of
from .simulation import Seed
from .threads import in_parallel

_REPLICAS = 8
# Below this effective number of particles, a step's belief rests on a handful of them.
COLLAPSE = 5.0


@dataclass(frozen=True, eq=False)
class ParticleEstimate:
    """Estimates of the filtered marginals [step, value] and of log P(h | q), with standard errors.

    The errors come from independent replicas, and do not cover a bias that all of them share: the log-likelihood
    tends to be too low. `collapses` are the steps at which the particles of some replica fell to an effective handful,
    and `lost` those at which none of them could explain the observations. Trust nothing after a lost step.
    """

    marginals: Mapping[str, np.ndarray]
    marginal_errors: Mapping[str, np.ndarray]
    log_likelihood: float
    standard_error: float
    collapses: tuple[int, ...]
    lost: tuple[int, ...]


class Particles:
    """A cloud of particles. Independent components are weighed and resampled apart, which loses nothing."""

    def __init__(self, model: Model, count: int, seed: Seed = None) -> None:
        if count < 2:
            raise MbufError("a particle filter needs at least 2 particles")
        self.model, self.rng, self._places = model, np.random.default_rng(seed), slots_of(model)
        limits.require(count * len(self._places), limits.ARRAY_ENTRIES // 4, "particles times variables")
        components = split(model, frozenset(o.name for o in model.observations))
        self._components = [self._packed(component.factors) for component in components]
        self._start = pack(list(model.initial_factors.values()), self._places)
        self.slots, self._given = (
            np.zeros((count, len(self._places)), np.int32),
            np.full(len(self._places), -1, np.int32),
        )
        self.reset()

    def _packed(self, factors: tuple[Factor, ...]) -> tuple[Network, np.ndarray]:
        """With each sensor straight after the last state that it reads, and for each factor how many such follow it."""
        position, states = {f.variable.name: i for i, f in enumerate(factors)}, self.model.state_names
        sensors: dict[int, list[Factor]] = {}
        for factor in factors:
            read = [p.name for p in factor.parents if not p.lag and p.name in position]
            if factor.variable.name not in states and read and all(name in states for name in read):
                sensors.setdefault(max(map(position.__getitem__, read)), []).append(factor)
        moved = {factor for group in sensors.values() for factor in group}
        groups = [[factor, *sensors.get(i, [])] for i, factor in enumerate(factors) if factor not in moved]
        following = [count for group in groups for count in [len(group) - 1] + [0] * (len(group) - 1)]
        return pack([factor for group in groups for factor in group], self._places), np.array(following)

    def reset(self) -> None:
        _restart(self._start, self.slots, self.rng)

    def update(self, values: Mapping[str, Value | None]) -> tuple[float, float]:
        return self.update_indices(step_indices(self.model, values))

    def update_indices(self, indices: Mapping[str, int]) -> tuple[float, float]:
        """One step. Returns its log-likelihood and the smallest effective number of particles; 0 if all were lost.

        Lost particles go on as if nothing had been seen.
        """
        for name, index in indices.items():
            self._given[self._places[Ref(name)]] = index
        _begin(self.slots, self._given, len(self.model.actions))
        results = [_advance(*component, self.slots, self._given, self.rng) for component in self._components]
        return sum(gain for gain, _ in results), min((effective for _, effective in results), default=len(self.slots))

    def column(self, ref: Ref) -> np.ndarray:
        return self.slots[:, self._places[ref]]


def particle_filter(model: Model, history: History, particles: int = 1000, *, seed: Seed = None) -> ParticleEstimate:
    """Filter with 8 independent filters of `particles` each.

    >>> import mbuf_ppl
    >>> world = mbuf_ppl.load("observed_variable")
    >>> history = mbuf_ppl.simulate(world, 50, seed=0).history
    >>> estimate = particle_filter(world, history, seed=0)
    >>> abs(estimate.log_likelihood - mbuf_ppl.log_likelihood(world, history)) < 4 * estimate.standard_error
    True
    """
    history, width = history.aligned(model), max((state.size for state in model.states), default=1)
    limits.require(
        _REPLICAS * len(history) * len(model.states) * width, limits.ARRAY_ENTRIES, "steps times state values"
    )
    places = np.array([slots_of(model)[Ref(name)] for name in model.state_names], np.int64)

    def replica(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        cloud, tables, notes = (
            Particles(model, particles, rng),
            np.zeros((len(history), len(places), width)),
            np.zeros((len(history), 2)),
        )
        for t in range(len(history)):
            if t and history.first_steps[t]:
                cloud.reset()
            notes[t] = cloud.update_indices({name: column[t] for name, column in history.columns.items()})
            _tally(cloud.slots, places, tables[t])
        return tables, notes

    tables, notes = map(np.array, zip(*in_parallel(replica, np.random.default_rng(seed).spawn(_REPLICAS)), strict=True))
    totals, effective, root = notes[:, :, 0].sum(1), notes[:, :, 1].min(0), math.sqrt(_REPLICAS)
    means, errors = tables.mean(0), tables.std(0, ddof=1) / root
    return ParticleEstimate(
        {state.name: means[:, i, : state.size] for i, state in enumerate(model.states)},
        {state.name: errors[:, i, : state.size] for i, state in enumerate(model.states)},
        float(np.logaddexp.reduce(totals) - math.log(_REPLICAS)),
        float(totals.std(ddof=1) / root) if np.isfinite(totals).all() else math.inf,
        tuple((np.flatnonzero(effective < min(COLLAPSE, particles / 2)) + 1).tolist()),
        tuple((np.flatnonzero(effective == 0) + 1).tolist()),
    )


@kernel(nogil=True)
def _restart(start: Network, slots: np.ndarray, rng: np.random.Generator) -> None:
    for i in range(len(slots)):
        slots[i] = 0
        draw(start, slots[i], rng)


@kernel(nogil=True)
def _begin(slots: np.ndarray, given: np.ndarray, actions: int) -> None:
    for i in range(len(slots)):
        age(slots[i])
        for a in range(actions):
            slots[i, 2 * a] = given[2 * a]


@kernel(nogil=True)
def _tally(slots: np.ndarray, places: np.ndarray, table: np.ndarray) -> None:
    for i in range(len(slots)):
        for k in range(len(places)):
            table[k, slots[i, places[k]]] += 1 / len(slots)


@kernel(inline="always")
def _chance(network: Network, factor: int, particle: np.ndarray, wanted: int) -> float:
    row, chance = row_of(network, factor, particle), 0.0
    for e in range(network.pointers[row], network.pointers[row + 1]):
        chance += network.probabilities[e] * (network.values[e] == wanted)
    return chance


@kernel(nogil=True)
def _advance(
    network: Network, sensors: np.ndarray, slots: np.ndarray, given: np.ndarray, rng: np.random.Generator
) -> tuple[float, float]:
    """Draw each state in the light of its own sensors, weigh by the observations, and resample systematically."""
    count, children = len(slots), network.child
    weights, total, squares = np.ones(count), 0.0, 0.0
    for i in range(count):
        particle = slots[i]
        for f in range(len(children)):
            if given[children[f]] >= 0:
                weights[i] *= _chance(network, f, particle, given[children[f]])
                particle[children[f]] = given[children[f]]
                continue
            row = row_of(network, f, particle)
            chosen, mass, fit = network.values[network.pointers[row]], 0.0, 1.0
            for e in range(network.pointers[row], network.pointers[row + 1]):
                particle[children[f]], seen = network.values[e], 1.0
                for g in range(f + 1, f + 1 + sensors[f]):
                    seen *= _chance(network, g, particle, given[children[g]]) if given[children[g]] >= 0 else 1.0
                share = network.probabilities[e] * seen
                mass += share
                if share > 0 and (share == mass or rng.random() * mass < share):
                    chosen, fit = network.values[e], seen
            # The sensors multiply `fit` back in when their turn comes.
            particle[children[f]], weights[i] = chosen, weights[i] * mass / fit
        total += weights[i]
    if total == 0:
        return -np.inf, 0.0
    old = np.empty((count, len(children), 2), np.int32)
    for i in range(count):
        squares += (weights[i] / total) ** 2
        for f in range(len(children)):
            old[i, f, 0], old[i, f, 1] = slots[i, children[f]], slots[i, children[f] + 1]
    # In a random order, so that components which are resampled apart stay independent of each other.
    order, source, reached, offset = np.arange(count), 0, weights[0], rng.random()
    for i in range(count):
        j = i + int(rng.random() * (count - i))
        order[i], order[j] = order[j], order[i]
        while reached <= (i + offset) * total / count and source < count - 1:
            source += 1
            reached += weights[source]
        for f in range(len(children)):
            slots[order[i], children[f]], slots[order[i], children[f] + 1] = old[source, f, 0], old[source, f, 1]
    return np.log(total / count), 1 / squares
