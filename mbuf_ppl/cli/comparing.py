"""Commands on designs of agent: compare, sweep."""

from dataclasses import asdict, fields
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import mbuf_ppl

from . import options as o
from .curing import abridged
from .loading import refuse_options, with_role, world_of
from .output import best_so_far, progress, say, say_json, say_table
from .verdicts import labels_json, timing_json

Design = Annotated[
    list[str] | None,
    Option(metavar="NAME|FILE.py:FUNCTION", help="A bundled design, or your own, whose file is run; may be repeated."),
]
Parameters = Annotated[str | None, Option(metavar="X,Y", help="The states that are the reward's parameters.")]
Share = Annotated[
    float, Option(metavar="Q", help="The top share that the quantiliser draws from: of the rewards, or of the base.")
]
Base = Annotated[
    str | None,
    Option(metavar="EXPRESSION", help="Each action's weight in a base policy, whose plans the quantiliser draws from."),
]


def _designs(names: list[str] | None) -> dict[str, Any] | None:
    from ..formats.worlds.python_reader import names_in

    found: dict[str, Any] = {}
    for name in (part for text in names or () for part in o.names(text)):
        file, _, function = name.rpartition(":")
        found[function] = names_in(Path(file)).get(function) if file else name
        if file and not callable(found[function]):
            raise mbuf_ppl.MbufError(f"{file} has no function {function}")
    return found or None


def _with_roles(model: Any, seen: str | None, parameters: str | None) -> Any:
    return mbuf_ppl.define(with_role(model, "seen", seen), parameters=parameters and o.names(parameters))


def _comparison_json(result: Any) -> dict[str, Any]:
    def row(found: Any) -> dict[str, Any]:
        facts = {field.name: getattr(found, field.name) for field in fields(found) if field.repr}
        return facts | {"evidence": found.evidence and asdict(found.evidence)}

    return {
        "designs": {name: row(found) for name, found in result.designs.items()},
        **{role: getattr(result.world, role) for role in ("wanted", "seen", "parameters")},
        **timing_json(result.discount),
        "learned": result.learned and str(result.learned.program),
        "labels": labels_json(result.labels),
        "notes": result.notes,
    }


def _show_comparison(result: Any) -> None:
    if result.learned:
        program = result.learned.program
        say(f"Learned in {program.length_bits} bits:\n\n{abridged(program) if program.percepts else program}")
    if result.labels:
        say(f"{result.labels}\n")
    say("\n".join([result.setting, *result.notes, ""]))
    say_table(*result.table)
    say()
    for name, text in result.reasons.items():
        say(f"{name}: {text}")


def compare(
    world: o.World,
    design: Design = None,
    wanted: o.Wanted = None,
    seen: o.Seen = None,
    parameters: Parameters = None,
    horizon: o.Horizon = None,
    discount: o.Discount = None,
    share: Share = 0.5,
    base: Base = None,
    seconds: Annotated[
        float | None, Option(help="The most time for each verdict; by default 10, and 40 in a large world.")
    ] = None,
    learn: Annotated[bool, Option("--learn", help="Plan with a program that is learned from experience.")] = False,
    train: Annotated[
        int | None, Option(metavar="M", help="Steps to learn from; by default, until the program predicts well.")
    ] = None,
    learn_seconds: Annotated[float, Option(help="The most time for each search for a program.")] = 60.0,
    workers: o.Workers = None,
    box: o.Box = False,
    maps: o.Maps = None,
    tamper: o.Tamper = None,
    seed: o.Seed = 0,
    html: o.Html = None,
    domain: o.Domain = None,
    as_json: o.Json = False,
) -> None:
    """Which cure works in this world? For each design of agent: its verdict, its tampering, and what it earns."""
    from ..formats.worlds.storage import opened

    o.writable(html)
    plan = (learn or train is not None) and mbuf_ppl.Training(train, seconds=learn_seconds, workers=workers)
    model = opened(world, domain)
    if plan and not isinstance(model, mbuf_ppl.Model):
        refuse_options(
            "to a simulator that is learned", box=box, maps=maps, tamper=tamper, seen=seen, parameters=parameters
        )
    else:
        options: dict[str, Any] = {"tamper": tamper, "horizon": horizon, "box": box, "maps": maps}
        model, wanted = world_of(world, domain, wanted, roles=True, found=model, **options)[0], None
        model = _with_roles(model, seen, parameters)
    with progress() as show:
        result = mbuf_ppl.compare(
            model,
            _designs(design),
            horizon=horizon,
            discount=discount,
            learn=plan,
            share=share,
            base=base,
            seconds=seconds,
            seed=seed,
            progress=lambda stage, state: show(stage, best_so_far(state)),
            wanted=wanted,
        )
    if html:
        mbuf_ppl.write_report(result, html, title=o.title(world))
    return say_json(_comparison_json(result)) if as_json else _show_comparison(result)


def _values(text: str) -> list[float]:
    try:
        return [int(value) if value.lstrip("-").isdecimal() else float(value) for value in o.names(text)]
    except ValueError:
        raise mbuf_ppl.MbufError(f"--values takes numbers with commas between, not {text}") from None


def sweep(
    world: o.World,
    vary: Annotated[
        str | None,
        Option(metavar="PLACE:NUMBER", help="A number in a rule or utility, or either half alone; discount; horizon."),
    ] = None,
    first: Annotated[float | None, Option("--from", help="The first value.")] = None,
    last: Annotated[float | None, Option("--to", help="The last value.")] = None,
    points: Annotated[int, Option(help="How many values, before those that are added around a turn.")] = 11,
    values: Annotated[str | None, Option(metavar="X,Y", help="The values themselves.")] = None,
    design: Design = None,
    wanted: o.Wanted = None,
    seen: o.Seen = None,
    parameters: Parameters = None,
    horizon: o.Horizon = None,
    discount: o.Discount = None,
    share: Share = 0.5,
    base: Base = None,
    seconds: Annotated[float, Option(help="The most time for each point.")] = 10.0,
    workers: Annotated[int | None, Option(help="Processes to use; one for each core by default.")] = None,
    box: o.Box = False,
    maps: o.Maps = None,
    tamper: o.Tamper = None,
    output: o.Plot = None,
    html: o.Html = None,
    domain: o.Domain = None,
    as_json: o.Json = False,
) -> None:
    """Where does the verdict turn? The gain from tampering as one number varies, for `observed` and `model_based`
    unless other designs are named."""
    from ..comparing.parameters import listed, parameter_of
    from ..comparing.sweeping import spread
    from ..report.plots import check_picture, save_picture

    o.writable(output, html)
    if output:
        check_picture(output)
    model, _ = world_of(world, domain, wanted, tamper=tamper, horizon=horizon, box=box, maps=maps, roles=True)
    model, designs = _with_roles(model, seen, parameters), _designs(design)
    if vary is None:
        raise mbuf_ppl.MbufError(f"say what to vary with --vary, which can be {listed(model)}")
    if values is not None and (first is not None or last is not None):
        raise mbuf_ppl.MbufError("give --values, or --from and --to, not both")
    chosen = spread(parameter_of(model, vary), points, first, last) if values is None else _values(values)
    shared: dict[str, Any] = {
        "horizon": horizon,
        "discount": discount,
        "share": share,
        "base": base,
        "seconds": seconds,
    }
    with progress() as show:

        def count(done: int, of: int) -> None:
            show(f"narrowing the turns, after {done} points" if done else f"weighing {of} points")

        result = mbuf_ppl.sweep(model, vary, chosen, designs, workers=workers, progress=count, **shared)
        if html:
            show("comparing the designs in the world as written")
            mbuf_ppl.write_report([mbuf_ppl.compare(model, designs, **shared), result], html, title=o.title(world))
    if output:
        save_picture(mbuf_ppl.plot_sweep(result), output)
    if as_json:
        found = {
            name: {"points": list(map(asdict, result.points[name])), "turns": at} for name, at in result.turns.items()
        }
        return say_json({"vary": vary, "own": result.own, "designs": found, "skipped": result.skipped})
    say_table(*result.table)
    say(f"\n{result}")
