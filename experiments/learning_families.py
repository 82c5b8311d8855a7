"""Twelve families of worlds for which no part of the learner was written. A seed fixes each world's sizes and noise.

They are textbook systems, and were all written down before the learner was run on any of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import mbuf_ppl

TRAIN_STEPS, FRESH_STEPS = 4000, 12_000


def queue(rng: np.random.Generator) -> str:
    """A single server with a finite waiting room. One sees only refusals and departures."""
    room, service = rng.integers(3, 6), rng.choice([0.3, 0.4, 0.5])
    return f"""action send
    state waiting : 0..{room}
    state served, refused
    observation left, bounced
    served = prev(waiting) > 0 and flip({service})
    refused = send and prev(waiting) == {room}
    waiting = min(max(prev(waiting) + (send and not refused) - served, 0), {room})
    left = served
    bounced = refused"""


def wear(rng: np.random.Generator) -> str:
    """A machine that wears with use until it is overhauled, and makes more faulty parts the more worn it is."""
    rates = np.sort(rng.choice([0.02, 0.1, 0.3, 0.6, 0.9], 3, replace=False))
    return f"""action work : {{run, push, idle, service}}
    state worn : 0..2
    observation faulty
    worn = if work == service and flip(0.3) then 0 else min(prev(worn) + (work == push and flip(0.3)), 2)
    faulty = work != idle and (if worn == 0 then flip({rates[0]}) else if worn == 1 then flip({rates[1]})
        else flip({rates[2]}))"""


def thermostat(rng: np.random.Generator) -> str:
    """A heater with hysteresis, in a room that an open window cools. One sees only the heater."""
    top = rng.integers(3, 6)
    return f"""action window
    state warmth : 0..{top}
    state heating
    observation humming
    heating = prev(warmth) == 0 or prev(heating) and prev(warmth) < {top}
    warmth = if heating then min(prev(warmth) + flip(0.8), {top}) else max(prev(warmth) - window, 0)
    humming = heating xor flip({rng.choice([0.01, 0.05])})"""


def lock(rng: np.random.Generator) -> str:
    """A combination lock without chance, which a wrong key sends back to the start."""
    code = rng.integers(3, size=rng.integers(3, 5))
    right = " or ".join(f"prev(entered) == {place} and key == {key}" for place, key in enumerate(code))
    return f"""action key : 0..2
    state entered : 0..{len(code)}
    observation open
    init entered = 0
    entered = if {right} then min(prev(entered) + 1, {len(code)}) else 0
    open = entered == {len(code)}"""


def cache(rng: np.random.Generator) -> str:
    """A cache of two lines without chance, which evicts the least recently used or the oldest."""
    last = rng.integers(3, 5)
    stays = rng.choice(["page == prev(newer)", "found"])
    return f"""action page : 0..{last}
    state newer, older : 0..{last}
    state found
    observation hit
    init newer = 0
    init older = 1
    found = page == prev(newer) or page == prev(older)
    newer = if {stays} then prev(newer) else page
    older = if {stays} then prev(older) else prev(newer)
    hit = found"""


def stack(rng: np.random.Generator) -> str:
    """A stack of a few bits, whose top is seen through noise."""
    depth = rng.integers(3, 5)
    cells = ["bit", *(f"prev(x{i})" for i in range(depth)), "false"]
    rules = [f"state x{i}\nx{i} = if push then {cells[i]} else {cells[i + 2]}" for i in range(depth)]
    return "\n".join(["action push, bit", "observation top", *rules, f"top = x0 xor flip({rng.choice([0.02, 0.05])})"])


def opponent(rng: np.random.Generator) -> str:
    """A player of the repeated prisoner's dilemma, who drifts between two strategies and has a trembling hand."""
    strategies = ["prev(wronged)", "prev(move) xor prev(wronged)", "prev(wronged) or prev(move)", "false"]
    one, other = rng.choice(strategies, 2, replace=False)
    return f"""action defect
    state wronged, temper, move
    observation reply
    wronged = defect
    temper = prev(temper) xor flip(0.02)
    move = (if temper then {one} else {other}) xor flip(0.05)
    reply = move"""


def junction(rng: np.random.Generator) -> str:
    """Traffic lights on a fixed cycle, of which one sees only the cars that pass. There is no action."""
    cycle = rng.integers(7, 12)
    green = rng.integers(2, cycle - 3)
    return f"""state phase : 0..{cycle - 1}
    observation car : {{none, north, east}}
    phase = (prev(phase) + flip(0.95)) % {cycle}
    car = if flip(0.4) or phase == {green} then none else if phase < {green} then north else east"""


def weather(rng: np.random.Generator) -> str:
    """A hidden Markov model with no structure: four sticky states and five symbols, with rows drawn at random."""

    def rows(parent: str, table: np.ndarray) -> str:
        hundredths = [1 + rng.multinomial(100 - len(row), row / row.sum()) for row in table]
        draws = [", ".join(f"{value}: {n / 100}" for value, n in enumerate(row)) for row in hundredths]
        return f"table({parent}) {{ {' '.join(f'{key}: choice({draw});' for key, draw in enumerate(draws))} }}"

    moves, shown = rng.dirichlet(np.ones(4), 4) + 5 * np.eye(4), rng.dirichlet(np.full(5, 0.4), 4)
    return f"state air : 0..3\nobservation sky : 0..4\nair = {rows('prev(air)', moves)}\nsky = {rows('air', shown)}"


def neurons(rng: np.random.Generator) -> str:
    """Three neurons that excite or inhibit each other, driven by a stimulus of four strengths."""
    lines = ["action stimulus : 0..3"]
    for i in range(3):
        inputs = " ".join(f"{rng.choice([-2, -1, 1, 2]):+} * prev(n{j})" for j in range(3))
        lines += [f"observation n{i}", f"n{i} = logistic({rng.choice([0.5, 1])} * stimulus {inputs} - 1)"]
    return "\n".join(lines)


def epidemic(rng: np.random.Generator) -> str:
    """An infection that spreads round a ring of six, each of whom is tested daily by a test that can miss it."""
    spread, sensitivity = rng.choice([0.2, 0.3]), rng.choice([0.8, 0.9])
    lines = ["action distance"]
    for i in range(6):
        caught = f"prev(ill{(i - 1) % 6}) and not distance and flip({spread}) or flip(0.02)"
        lines += [f"state ill{i}", f"ill{i} = if prev(ill{i}) then flip(0.85) else {caught}"]
        lines += [f"observation test{i}", f"test{i} = ill{i} and flip({sensitivity})"]
    return "\n".join(lines)


def fuses(rng: np.random.Generator) -> str:
    """Seven appliances that go on and off by themselves, on two hidden fuses that blow and are mended."""
    lines = ["action mend"]
    for fuse in range(2):
        lines += [f"state whole{fuse}", f"whole{fuse} = if prev(whole{fuse}) then flip(0.97) else mend and flip(0.3)"]
    for i in range(7):
        lines += [f"state on{i}", f"on{i} = prev(on{i}) xor flip({rng.choice([0.05, 0.1, 0.2])})"]
        lines += [f"observation lit{i}", f"lit{i} = on{i} and whole{rng.integers(2)}"]
    return "\n".join(lines)


FAMILIES: dict[str, Callable[[np.random.Generator], str]] = {
    family.__name__: family
    for family in (queue, wear, thermostat, lock, cache, stack, opponent, junction, weather, neurons, epidemic, fuses)
}
# The worlds that have a start are logged in episodes of this many steps.
_EPISODE = 25


class Sample(NamedTuple):
    world: mbuf_ppl.Model
    train: mbuf_ppl.History
    fresh: mbuf_ppl.History


def sample(family: str, seed: int) -> Sample:
    """One world of a family, with two logs of random actions."""
    text = FAMILIES[family](np.random.default_rng([seed, list(FAMILIES).index(family)]))
    world = mbuf_ppl.parse(text, family)

    def log(steps: int, part: int) -> mbuf_ppl.History:
        length = _EPISODE if world.init else steps
        return mbuf_ppl.simulate(world, length, episodes=steps // length, seed=[seed, part]).history

    return Sample(world, log(TRAIN_STEPS, 0), log(FRESH_STEPS, 1))
