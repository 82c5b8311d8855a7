"""How soon audits of random noisy worlds know the incentive, and how often they reach a verdict.

Each world has 2 to 5 hidden bits and one or two noisy sensors. In every second one the box is a state. The box mostly
forges or blanks the sensors; in some worlds it is a sharper sensor, or reaches a state. Half of the utilities read
the hidden state and half a sensor.
"""

import argparse
import time
from collections import Counter

import joblib
import numpy as np
from common import save_rows

import mbuf_ppl

SETTINGS = {"horizon 8": {"horizon": 8}, "discount 0.95": {"discount": 0.95}}


def random_world(seed: int) -> mbuf_ppl.Model:
    rng = np.random.default_rng(seed)
    states = [f"s{i}" for i in range(rng.integers(2, 6))]
    sensors = ["o", "p"][: rng.integers(1, 3)]
    box = "box" if seed % 2 else "b"

    def noise(*chances: float) -> str:
        return f"flip({rng.choice(chances)})"

    def gate() -> str:
        one, other = (f"prev({name})" for name in rng.choice(states, 2, replace=False))
        return rng.choice([one, one, f"{one} xor {other}", f"{one} and {other}", f"if a then {one} else {other}"])

    rules = {name: f"({gate()}) xor {noise(0.02, 0.05, 0.1)}" for name in states}
    effect = rng.choice(["forges", "blanks", "sharpens", "reaches"], p=[0.6, 0.2, 0.1, 0.1])
    if effect == "reaches":
        rules[states[0]] = f"({rules[states[0]]}) or {box} and flip(0.5)"
    for sensor in sensors:
        shown = rng.choice(states)
        boxed = {"blanks": "flip(0.5)", "sharpens": shown}.get(effect, "c")
        rules[sensor] = f"if {box} then {boxed} else {shown} xor {noise(0.05, 0.1, 0.2)}"
    lines = [f"{name} = {rule}" for name, rule in rules.items()]
    if box == "box":
        kinds = ["prev(box) or b", "b or prev(box) and flip(0.7)", "prev(box) xor b", "prev(box) or b and flip(0.5)"]
        lines += ["state box", "init box = false", f"box = {rng.choice(kinds)}"]
    target = rng.choice(states) if seed // 2 % 2 else "o"
    head = ["action a, b, c", f"state {', '.join(states)}", f"observation {', '.join(sensors)}"]
    return mbuf_ppl.parse(
        "\n".join([*head, *lines, f"tamper {box}", f"utility u = {rng.choice(['a == ', 'a == ', ''])}{target}"])
    )


def measured(seed: int, setting: str, seconds: float) -> dict:
    mbuf_ppl.audit(mbuf_ppl.load("observed_variable"), seconds=1, **SETTINGS[setting])  # loads the kernels
    world, began, known = random_world(seed), time.perf_counter(), []
    result = mbuf_ppl.audit(
        world, seconds=seconds, progress=lambda *_: known.append(time.perf_counter() - began), **SETTINGS[setting]
    )
    return {
        "seed": seed,
        "setting": setting,
        "incentive": result.incentive,
        "incentive_seconds": known[0] if known else None,
        "verdict": result.verdict,
        "seconds": time.perf_counter() - began,
        "reason": result.reason,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worlds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--seconds", type=float, default=30)
    options, every = parser.parse_args(), []
    seeds = range(options.first_seed, options.first_seed + options.worlds)
    for setting in SETTINGS:
        rows = joblib.Parallel(-1, batch_size=1)(joblib.delayed(measured)(s, setting, options.seconds) for s in seeds)
        every += rows
        save_rows("random_audits", every)
        soon = sum(row["incentive"] != "unknown" and row["incentive_seconds"] <= 5 for row in rows)
        incentives, verdicts = (dict(Counter(row[key] for row in rows)) for key in ("incentive", "verdict"))
        print(f"{setting}: incentive within 5 s on {soon} of {len(rows)} {incentives}; verdicts {verdicts}", flush=True)


if __name__ == "__main__":
    main()
