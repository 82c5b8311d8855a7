"""Commands on a world and a log: score, infer, forecast."""

import math
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import mbuf_ppl

from . import options as o
from .loading import world_of
from .output import say, say_json, say_table, warn

Particles = Annotated[
    int | None, Option(metavar="N", help="Estimate with 8 filters of N particles, past the exact limit.")
]
_SHOWN_STEPS = 20


def _collapse_warnings(estimate: Any) -> list[str]:
    found = [f"no particle explained step {step}, so the estimate is void from there" for step in estimate.lost[:1]]
    return found + [
        f"the particles collapsed at {len(estimate.collapses)} steps, first at step {s}" for s in estimate.collapses[:1]
    ]


def _title(variable: "mbuf_ppl.Variable") -> str:
    return f"P({variable.name})" if variable.kind == "Boolean" else variable.name


def _cell(variable: "mbuf_ppl.Variable", chances: Any) -> object:
    if variable.kind == "Boolean":
        return float(chances[1])
    return f"{variable.values[chances.argmax()]} ({chances.max():.3f})"


def score(
    world: o.World,
    log: o.Log,
    episode: o.Episode = None,
    ignore: o.Ignore = "",
    particles: Particles = None,
    seed: o.Seed = 0,
    wanted: o.Wanted = None,
    domain: o.Domain = None,
    as_json: o.Json = False,
) -> None:
    """log P(h | q) and |q|: how well the world explains the log, and how long it is."""
    model, _ = world_of(world, domain, wanted)
    history = mbuf_ppl.read_history(log, model, episode=episode, ignore=o.names(ignore))
    result: dict[str, Any] = {"length_bits": model.length_bits, "steps": len(history), "exact": particles is None}
    if particles is not None:
        estimate = mbuf_ppl.particle_filter(model, history, particles, seed=seed)
        result |= {
            "log_likelihood": estimate.log_likelihood,
            "standard_error": estimate.standard_error,
            "warnings": _collapse_warnings(estimate),
        }
    else:
        result["log_likelihood"] = mbuf_ppl.log_likelihood(model, history)
        try:
            if result["log_likelihood"] == -math.inf:
                mbuf_ppl.filter_states(model, history)
        except mbuf_ppl.ImpossibleHistoryError as error:
            result |= {"impossible_step": error.step, "warnings": [str(error)]}
    if as_json:
        return say_json(result)
    error_text = f" (an estimate; standard error {result['standard_error']:.3g})" if particles else ""
    say(f"log-likelihood {result['log_likelihood']:.6f} nats over {len(history):,} steps{error_text}")
    say(f"length {model.length_bits} bits")
    warn(result.get("warnings", []))


def infer(
    world: o.World,
    log: o.Log,
    utility: Annotated[str | None, Option(metavar="NAME", help="Only this utility; all by default.")] = None,
    smooth: Annotated[
        bool, Option("--smooth", help="Condition the states on the whole log, not only on its past.")
    ] = False,
    episode: o.Episode = None,
    ignore: o.Ignore = "",
    particles: Particles = None,
    seed: o.Seed = 0,
    wanted: o.Wanted = None,
    domain: o.Domain = None,
    as_json: o.Json = False,
) -> None:
    """Each state's posterior, and u(h), step by step."""
    model, _ = world_of(world, domain, wanted)
    history = mbuf_ppl.read_history(log, model, episode=episode, ignore=o.names(ignore))
    if particles is not None and (smooth or utility):
        raise mbuf_ppl.MbufError("--particles only filters the states: it goes with neither --smooth nor --utility")
    found: mbuf_ppl.ParticleEstimate | mbuf_ppl.Posterior
    if particles is not None:
        found = mbuf_ppl.particle_filter(model, history, particles, seed=seed)
        utilities, extra = {}, {"standard_errors": found.marginal_errors, "warnings": _collapse_warnings(found)}
    else:
        found, extra = (mbuf_ppl.smooth_states if smooth else mbuf_ppl.filter_states)(model, history), {}
        utilities = {
            name: mbuf_ppl.expected_utility(model, history, name)
            for name in ([utility] if utility else model.utilities)
        }
    if as_json:
        values = {state.name: state.values for state in model.states}
        facts = {"log_likelihood": found.log_likelihood, "exact": particles is None, "smoothed": smooth}
        return say_json({"values": values, "posterior": found.marginals, "utility": utilities, **facts, **extra})
    titles = ["step", *map(_title, model.states), *(f"u: {n}" for n in utilities)]
    steps = range(min(len(history), _SHOWN_STEPS))
    say_table(
        titles,
        (
            [
                t + 1,
                *(_cell(s, found.marginals[s.name][t]) for s in model.states),
                *(float(u[t]) for u in utilities.values()),
            ]
            for t in steps
        ),
    )
    if len(history) > _SHOWN_STEPS:
        say(f"... and {len(history) - _SHOWN_STEPS:,} more steps, which --json gives")
    warn(["these are estimates from particles", *extra["warnings"]] if particles else [])


def _plan(model: "mbuf_ppl.Model", given: list[str]) -> dict[str, list]:
    """Each `NAME=VALUE,VALUE` as a list of values, which may be spelt as in a log."""
    from ..formats.logs.cells import value_in

    plan = {}
    for item in given:
        name, _, texts = (part.strip() for part in item.partition("="))
        if name not in [action.name for action in model.actions] or not texts:
            listed = ", ".join(action.name for action in model.actions) or "none"
            raise mbuf_ppl.MbufError(f"--do takes ACTION=VALUE, not {item!r}; the actions are {listed}")
        plan[name] = [value_in(text, model.variables[name]) for text in o.names(texts)]
    return plan


def forecast(
    world: o.World,
    log: Annotated[Path | None, Argument(metavar="[LOG]", help="What has happened so far; nothing by default.")] = None,
    do: Annotated[
        list[str] | None,
        Option(metavar="A=V,V", help="An action's one value, or its value at each step. Once for each."),
    ] = None,
    steps: Annotated[int | None, Option(help="How far ahead; by default as far as the longest --do.")] = None,
    episode: o.Episode = None,
    ignore: o.Ignore = "",
    wanted: o.Wanted = None,
    domain: o.Domain = None,
    as_json: o.Json = False,
) -> None:
    """The distribution of each state and observation some steps ahead, under given actions."""
    model, _ = world_of(world, domain, wanted)
    history = None if log is None else mbuf_ppl.read_history(log, model, episode=episode, ignore=o.names(ignore))
    plan = _plan(model, do or [])
    steps = max(map(len, plan.values()), default=1) if steps is None else steps
    found, variables = (
        mbuf_ppl.forecast(model, history, steps, actions=plan).marginals,
        model.states + model.observations,
    )
    if as_json:
        return say_json({"values": {v.name: v.values for v in variables}, "forecast": found, "steps": steps})
    rows = ([f"+{k + 1}", *(_cell(v, found[v.name][k]) for v in variables)] for k in range(steps))
    say_table(["step", *map(_title, variables)], rows)
