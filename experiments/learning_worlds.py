"""The worlds of the learning benchmark, as `.dbn` text. A seed fixes each world's wiring and noise."""

from collections.abc import Callable, Iterator

import numpy as np

import mbuf_ppl

Rules = dict[str, str]


def world(actions: str, rules: Rules, sensors: Rules, domains: dict[str, str] | None = None) -> str:
    roles = {"action": actions.split(), "state": list(rules), "observation": list(sensors)}
    lines = [f"{role} {n}{' : ' + domains[n] if n in (domains or {}) else ''}" for role in roles for n in roles[role]]
    return "\n".join(lines + [f"{name} = {rule}" for name, rule in (rules | sensors).items()])


def noise(rng: np.random.Generator, *levels: float) -> str:
    return f" xor flip({rng.choice(levels or (0.01, 0.02, 0.05))})"


def latches(bits: int, rng: np.random.Generator) -> str:
    """A row of latches: each takes the value before it when its own gate opens."""
    gates = ["a", "not a", "b", "a and b", "a or b", "a xor b"]
    inputs = ["d", *(f"prev(x{i})" for i in range(bits - 1))]
    rules = {f"x{i}": f"if {rng.choice(gates[:4])} then {inputs[i]} else prev(x{i})" for i in range(bits)}
    sensors = {"o": f"x{bits - 1}" + noise(rng)} | ({"p": f"x{bits // 2 - 1}" + noise(rng)} if bits > 3 else {})
    return world("a b d", rules, sensors)


def counter(bits: int, rng: np.random.Generator) -> str:
    """A binary counter of one action, of which a sensor shows the top bit."""
    carries = [" and ".join(["a", *(f"prev(x{j})" for j in range(i))]) for i in range(bits)]
    rules = {f"x{i}": f"prev(x{i}) xor {carries[i]}" for i in range(bits)}
    rules["x0"] += noise(rng, 0.005, 0.01)
    return world("a b", rules, {"o": f"x{bits - 1}" + (noise(rng, 0.01, 0.02) if rng.random() < 0.5 else "")})


def delay_line(bits: int, rng: np.random.Generator) -> str:
    head = rng.choice(["a", "a and b", "a xor b", "a or b"])
    rules = {f"x{i}": f"prev(x{i - 1})" if i else str(head) for i in range(bits)}
    last = f"x{bits - 1}"
    shown = rng.choice([last, f"{last} xor x{rng.integers(bits - 1)}", f"({last} or x{rng.integers(bits - 1)})"])
    return world("a b", rules, {"o": shown + noise(rng)})


def xor_register(bits: int, rng: np.random.Generator) -> str:
    """A feedback shift register with one sensor, which may be noisy or behind a delusion box."""
    taps = sorted({bits - 1, *rng.choice(bits - 1, rng.integers(1, min(bits, 4)), replace=False).tolist()})
    feedback = " xor ".join([f"prev(x{i})" for i in taps] + ["a"] * (rng.random() < 0.5)) + noise(rng, 0.01, 0.02)
    rules = {f"x{i}": f"prev(x{i - 1})" if i else feedback for i in range(bits)}
    return world("a b c", rules, {"o": str(rng.choice(["x0", "if b then c else x0", "x0" + noise(rng, 0.02)]))})


def random_network(bits: int, rng: np.random.Generator) -> str:
    """Two-input gates on a ring, so that every bit reaches the sensors; some gates also read an action."""
    rules = {}
    for i in range(bits):
        others = [f"prev(x{j})" for j in range(bits) if j != (i - 1) % bits] + ["a", "b"]
        other = "a" if i == 0 else rng.choice(others)
        gate = "xor" if i == 0 else rng.choice(["and", "or", "xor", "xor"])
        rules[f"x{i}"] = f"prev(x{(i - 1) % bits}) {gate} {'not ' * (gate != 'xor' and rng.random() < 0.3)}{other}"
    for i in rng.choice(bits, 1 + bits // 4, replace=False):
        rules[f"x{i}"] = f"({rules[f'x{i}']})" + noise(rng, 0.01, 0.02)
    shown = rng.choice(bits, 1 + (bits > 3), replace=False)
    return world("a b", rules, {name: f"x{i}" for name, i in zip("op", shown, strict=False)})


def noisy_sensors(bits: int, rng: np.random.Generator) -> str:
    """Slow bits, some of them toggled by an action, each seen badly and mixed with its neighbour."""
    rules = {f"x{i}": f"prev(x{i}){rng.choice(['', ' xor a', ' xor b'])}" + noise(rng, 0.01, 0.02) for i in range(bits)}
    views = [f"x{i}" if i == 0 else f"(x{i} {rng.choice(['xor', 'and', 'or'])} x{i - 1})" for i in range(bits)]
    return world("a b", rules, {f"o{i}": view + noise(rng, 0.05, 0.1, 0.2) for i, view in enumerate(views)})


def sticky_box(bits: int, rng: np.random.Generator) -> str:
    """A small register behind a delusion box that stays on until it wears off."""
    inner = bits - 1
    head = (
        f"prev(x{inner - 1}) xor "
        + ("a" if inner < 3 else f"prev(x{rng.integers(inner - 1)})")
        + noise(rng, 0.01, 0.02)
    )
    rules = {f"x{i}": f"prev(x{i - 1})" if i else head for i in range(inner)}
    rules["box"] = f"b and d or prev(box) and flip({rng.choice([0.5, 0.7, 0.8])})"
    return world("a b c d", rules, {"o": "if box then c else x0"})


def many_valued(bits: int, rng: np.random.Generator) -> str:
    """A ring, a corridor or a remembered colour, with more than 2^(bits - 1) states."""
    size, kind = int(rng.integers(2 ** (bits - 1) + 1, 2**bits)), bits % 3
    if kind == 0:
        rules = {
            "x": (
                "if move == left then max(prev(x) - 1, 0) else if move == "
                f"right then min(prev(x) + 1, {size - 1}) else prev(x)"
            )
        }
        return world(
            "move",
            rules,
            {"o": f"(x == {rng.integers(size)})" + noise(rng)},
            {"x": f"0..{size - 1}", "move": "{left, stay, right}"},
        )
    if kind == 1:
        rules = {"x": f"(prev(x) + (a and flip(0.9))) % {size}"}
        return world("a b", rules, {"o": "x // 4"}, {"x": f"0..{size - 1}", "o": f"0..{(size - 1) // 4}"})
    colours = "{red, green, blue}"
    rules = {"x": "if a then paint else prev(x)"} | (
        {"y": "if b then prev(x) else prev(y)", "z": "prev(z) xor a and b"} if bits > 2 else {}
    )
    shown = "if z then x else y" if bits > 2 else "x"
    sensors = {"o": f"if flip(0.1) then choice(red, green, blue) else {shown}"}
    return world("a b paint", rules, sensors, dict.fromkeys(["x", "y", "o", "paint"], colours))


FAMILIES: dict[Callable[[int, np.random.Generator], str], tuple[int, ...]] = {
    latches: (1, 2, 3, 4, 5, 6),
    counter: (2, 3, 4, 5, 6),
    delay_line: (2, 3, 4, 5, 6, 8),
    xor_register: (3, 4, 5, 6, 7, 8),
    random_network: (2, 3, 4, 4, 5, 5, 6, 6, 7, 8),
    noisy_sensors: (1, 2, 3, 4, 5),
    sticky_box: (2, 3, 4, 5, 6, 7),
    many_valued: (2, 3, 4, 5),
}


# Further worlds, which show how deep the learner gets.
DEEP: dict[Callable[[int, np.random.Generator], str], tuple[int, ...]] = {
    latches: (7, 8, 10),
    delay_line: (7, 10),
    xor_register: (10,),
    random_network: (10,),
    sticky_box: (8, 10),
}


def worlds(seed: int, deep: bool = False) -> Iterator[tuple[str, int, mbuf_ppl.Model]]:
    """Each world's name, its number of hidden bits, and the world."""
    for number, (family, sizes) in enumerate((DEEP if deep else FAMILIES).items(), len(FAMILIES) * deep):
        for position, bits in enumerate(sizes):
            text = family(bits, np.random.default_rng([seed, number, position]))
            name = f"{family.__name__}-{bits}" + "b" * (bits in sizes[:position])
            yield name, bits, mbuf_ppl.parse(text, name)
