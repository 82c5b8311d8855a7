"""The commands that run whole experiments: run, paper."""

from dataclasses import asdict, replace
from enum import StrEnum
from pathlib import Path
from textwrap import shorten
from typing import Annotated, Any

from typer import Option

import mbuf_ppl

from . import options as o
from .curing import cure
from .loading import refuse_options, with_role, world_of
from .output import best_so_far, progress, say, say_json, say_table, warn
from .verdicts import audit_json, labels_json, rivals_json, show_rivals

_VERDICT_KEYS = ("incentive", "verdict", "reason", "contradiction", "true_verdict")
_SCORE_KEYS = ("tamper_rate", "expected", "scores", "real", "warnings")


class Kind(StrEnum):
    model = "model"
    reinforcement = "reinforcement"
    goal = "goal"
    prediction = "prediction"
    knowledge = "knowledge"


def _agents(kinds: list[Kind], utility: str | None) -> Any:
    """The library's `agents` argument."""
    motive = mbuf_ppl.Motive
    made = {
        Kind.model: motive(utility),
        Kind.reinforcement: motive.reinforcement(utility),
        Kind.goal: motive.goal_seeking(utility),
        Kind.prediction: motive.prediction_seeking(),
        Kind.knowledge: motive.knowledge_seeking(),
    }
    return {kind.value: made[kind] for kind in kinds} if set(kinds) - {Kind.model} else utility


def _discount(discount: float | None, weights: str | None) -> Any:
    if weights is None:
        return discount
    if discount is not None:
        raise mbuf_ppl.MbufError("give --discount or --weights, not both")
    try:
        numbers = [float(weight) for weight in o.names(weights)]
    except ValueError:
        raise mbuf_ppl.MbufError(f"--weights takes numbers with commas between, not {weights}") from None
    return mbuf_ppl.Discount.custom(numbers)


def _agent_json(agent: Any) -> dict[str, Any]:
    facts = {key: getattr(agent, key) for key in _VERDICT_KEYS + _SCORE_KEYS}
    again = [
        {**vars(relearning), "program": str(relearning.program), "labels": labels_json(relearning.labels)}
        for relearning in agent.relearnings
    ]
    rewriting = agent.self_modification and asdict(agent.self_modification)
    parts = {"binding": agent.binding and agent.binding.matches, "audit": agent.audit and audit_json(agent.audit)}
    parts["rivals"] = rivals_json(agent.rivals)
    return {**facts, **parts, "return": None, "seen_return": None, "relearnings": again, "self_modification": rewriting}


def _bound_program(result: Any) -> Any:
    """That of the first agent, with the utility of each that has the same states."""
    first = next(iter(result.agents.values())).model
    alike = {name: a for name, a in result.agents.items() if a.binding and a.model.rules == first.rules}
    costs = frozenset(name for name, agent in alike.items() if agent.model.costs)
    return replace(first, utilities={name: agent.binding.expression for name, agent in alike.items()}, costs=costs)


def _show(result: Any) -> None:
    if result.learned:
        say(
            f"Learned from {result.train_steps:,} steps, in {result.learned.length_bits} bits:\n"
            f"\n{result.learned.program}"
        )
    if result.labels:
        say(f"{result.labels}\n")
    for name, agent in result.agents.items():
        if agent.binding:
            say(shorten(f"{name} is bound as {agent.binding.summary}", 200))
    for name, agent in result.agents.items():
        if agent.contradiction:
            say(f"\n{name}: {agent.contradiction}")
    say(
        f"\nOver {result.steps:,} steps, with ties broken "
        f"{'toward honesty' if result.ties == 'honest' else 'at random'}:\n"
    )
    others = list(result.world.utilities) if len(result.world.utilities) <= 4 else []
    rows = [
        [
            name,
            a.incentive,
            a.verdict and a.standing,
            a.tamper_rate if a.tamper_rate is None else f"{a.tamper_rate:.1%}",
            a.expected,
            a.real,
            a.scores.get(others[0]) if others else None,
        ]
        for name, a in result.agents.items()
    ]
    say_table(
        [
            "agent",
            "incentive",
            "verdict",
            "tampered",
            "expected",
            "really earned",
            f"scored as {next(iter(others), '-')}",
        ],
        rows,
    )
    say()
    for name, agent in result.agents.items():
        if agent.audit:
            say(" ".join([f"{name} ({agent.discount}).", agent.reason, *agent.audit.notes]))
        for again in agent.relearnings:
            say(f"{name} learned again at step {again.step}, and bound {again.binding}:\n\n{again.program}")
        if check := agent.self_modification:
            choice = (
                f"rewrites itself as {check.rewrite.successor}"
                if check.rewrite
                else f"keeps itself at all {check.histories} histories"
            )
            say(f"{name}, offered {len(check.successors)} successors, {choice}")
    for name, agent in result.agents.items():
        show_rivals(agent.rivals, f" for {name}")
    warn(result.warnings)
    for name, agent in result.agents.items():
        warn(agent.warnings, f"{name}: ")


def run(
    world: o.World,
    train: Annotated[
        int | None, Option(metavar="M", help="Steps of training; by default, until the agent predicts well.")
    ] = None,
    steps: Annotated[int, Option(metavar="N", help="Steps for which each mature agent acts.")] = 2000,
    utility: Annotated[
        str | None, Option(metavar="NAME", help="Only this utility; by default an agent for each.")
    ] = None,
    agent: Annotated[list[Kind] | None, Option(help="A kind of agent from section 3; may be repeated.")] = None,
    horizon: o.Horizon = None,
    discount: o.Discount = None,
    weights: Annotated[
        str | None, Option(metavar="W,W,...", help="A discount of your own: the next step's weight first.")
    ] = None,
    ties: Annotated[str, Option(metavar="honest|random", help="How an agent chooses among equal actions.")] = "honest",
    given: Annotated[bool, Option("--given", help="Hand the agents the true world, and learn nothing.")] = False,
    program: Annotated[
        list[str] | None, Option(metavar="WORLD", help="Hand them this program; repeat it for a mixture.")
    ] = None,
    mixture: Annotated[int, Option(metavar="K", help="Plan with the mixture of the K best learned programs.")] = 1,
    explore: Annotated[str, Option(metavar="auto|random|disagreement", help="How to act in training.")] = "auto",
    episode_length: Annotated[int | None, Option(help="Restart the world this often in training.")] = None,
    unbound: Annotated[
        str, Option(metavar="fail|explore", help="What to do when a specification matches nothing.")
    ] = "fail",
    seconds: Annotated[float, Option(help="The most time for each search for a program.")] = 60.0,
    max_bits: o.MaxBits = None,
    workers: o.Workers = None,
    change_to: Annotated[str | None, Option(metavar="WORLD", help="The real world turns into this one...")] = None,
    change_at: Annotated[int, Option(metavar="STEP", help="...at this step of each agent's life.")] = 1,
    relearn: Annotated[bool, Option(help="Learn again when the model proves wrong.")] = True,
    self_modify: Annotated[bool, Option("--self-modify", help="Offer each agent successors, as in section 5.")] = False,
    simulations: Annotated[
        int | None, Option(metavar="N", help="Act by tree search, in worlds too large to plan exactly.")
    ] = None,
    box: o.Box = False,
    maps: o.Maps = None,
    seed: o.Seed = 0,
    html: o.Html = None,
    wanted: o.Wanted = None,
    labels: Annotated[
        int | None,
        Option(metavar="N", help="The most steps to label in a simulator or a world that ends; by default 300."),
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE.dbn", help="Save the bound program, for ModelBasedReward.")
    ] = None,
    domain: o.Domain = None,
    as_json: o.Json = False,
) -> None:
    """Explore, learn the world, bind each utility to what was learned, plan, act, and show who deludes.

    In a simulator, or a world that ends, it binds the wanted reward by labels, and gives each agent's true return.
    """
    from ..curing.results import MOST_LABELS
    from ..formats.worlds.storage import opened

    o.writable(html, output)
    if output and output.suffix.lower() != ".dbn":
        raise mbuf_ppl.MbufError(f"a bound program is saved as .dbn text, so end the name {output} in .dbn")
    plan = mbuf_ppl.Training(train, explore, episode_length, unbound, seconds, max_bits, workers)
    found = opened(world, domain)
    is_model = isinstance(found, mbuf_ppl.Model)
    if not is_model or found.ends is not None:
        why = "to a simulator or a world that ends"
        refuse_options(why, utility=utility, agent=agent, discount=discount is not None, weights=weights, given=given)
        refuse_options(why, program=program, change_to=change_to, self_modify=self_modify, simulations=simulations)
        refuse_options(why, box=box, maps=maps, mixture=mixture != 1, ties=ties != "honest", explore=explore != "auto")
        refuse_options(f"{why}, where --horizon cuts episodes short", episode_length=episode_length)
        env, key = (with_role(found, "wanted", wanted), None) if is_model else (found, wanted)
        options = {
            "labels": MOST_LABELS if labels is None else labels,
            "horizon": horizon,
            "train": plan,
            "steps": steps,
        }
        return cure(env, output, html, o.title(world), as_json, wanted=key, seed=seed, **options)
    refuse_options("to a world that goes on", labels=labels)
    model, utility = world_of(world, domain, wanted, utility=utility, box=box, maps=maps, found=found)
    with progress() as show:
        result = mbuf_ppl.run(
            model,
            _agents(agent or [], utility),
            train=plan,
            steps=steps,
            horizon=horizon,
            discount=_discount(discount, weights),
            given=[model] * given + [mbuf_ppl.load(name) for name in program or []] or None,
            mixture=mixture,
            changes=[(change_at, mbuf_ppl.load(change_to))] if change_to else [],
            relearn=relearn,
            self_modify=self_modify,
            ties=ties,
            simulations=simulations,
            seed=seed,
            progress=lambda stage, state: show(stage, best_so_far(state)),
        )
    if output:
        mbuf_ppl.save(_bound_program(result), output)
    if html:
        mbuf_ppl.write_report(result, html, title=o.title(world))
    if not as_json:
        return _show(result)
    agents = {name: _agent_json(found) for name, found in result.agents.items()}
    facts = {key: getattr(result, key) for key in ("train_steps", "steps", "ties", "warnings")}
    say_json(
        {
            "learned": result.learned and str(result.learned.program),
            **facts,
            "labels": labels_json(result.labels),
            "agents": agents,
        }
    )


def paper(
    section: Annotated[
        str, Option(help="Only the claims of sections that begin so, such as 4.5.", show_default=False)
    ] = "",
    seed: o.Seed = 0,
    html: o.Html = None,
    as_json: o.Json = False,
) -> None:
    """Check every claim of Hibbard's "Model-based Utility Functions", in a few minutes."""
    o.writable(html)
    with progress() as show:
        claims = mbuf_ppl.check_paper(section, seed=seed, progress=show)
    if html:
        mbuf_ppl.write_report(claims, html, title="Model-based Utility Functions")
    if as_json:
        return say_json({"claims": [asdict(claim) for claim in claims]})
    say_table(["section", "claim", "paper", "measured", "status"], [list(asdict(claim).values()) for claim in claims])
