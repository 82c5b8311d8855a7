"""One self-contained HTML page for a run, audits, designs, or the paper's claims. All text from users is escaped."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import astuple
from html import escape
from typing import Any

import numpy as np

from ..agents.experiment import run
from ..agents.log_audit import LogAudit
from ..agents.results import AgentRun, Run
from ..agents.rivals import Rival, unsettled
from ..comparing.results import Comparison
from ..comparing.sweeping import Sweep
from ..curing.results import Cure
from ..formats.files import PathLike
from ..grounding.examples import Labelling
from ..hacking.results import Hack
from ..model import MbufError, Model
from ..model.markup import listing, table
from ..model.printing import step_text
from ..planning.auditing.results import Audit
from ..utility.binding import Specs
from .comparisons import designs_page
from .hacks import hack_page
from .network import marked, plot_network
from .parts import image, write_page
from .plots import plot_belief, plot_utilities

_SENTENCES = {
    "deludes": "would rather delude itself",
    "indifferent": "gains nothing by tampering, but at times loses nothing either",
    "refuses": "refuses to tamper",
    "undecided": "has no proven verdict",
    None: "has no box to tamper with",
}
_SAMPLE_STEPS = 300


def _verdict(name: str, verdict: str | None, reason: str, audit: Audit | None) -> str:
    """The incentive first, and then the verdict."""
    answer, notes = (escape(audit.answer), audit.notes) if audit else ("", ())
    finer = f"It {_SENTENCES[verdict]}. {escape(' '.join([reason, *notes]))}"
    return f'<p class="verdict {verdict or ""}"><b>{escape(name)}.</b> {answer}<br>{finer}</p>'


def _warnings(texts: Sequence[str]) -> Iterator[str]:
    return (f'<p class="warning">Warning: {escape(text)}.</p>' for text in texts)


def _audit(result: Audit) -> Iterator[str]:
    rows = [[name, value, *result.bounds[name] * (not result.exact)] for name, value in result.value.items()]
    yield f"<p>Values under {escape(str(result.discount))}:</p>"
    yield table(
        ["policy", "exact value"] if result.exact else ["policy", "value found", "optimum at least", "at most"], rows
    )
    if result.harm:
        yield "<p>What the two policies do:</p>" + table(*result.harm.table)
    if evidence := result.evidence:
        what = {"deludes": "tampering wins", "indifferent": "tampering ties"}.get(
            result.verdict, "tampering comes closest"
        )
        yield f"<p>The history at which {what}{':' if evidence.history else ' is the empty one.'}</p>"
        if evidence.history:
            yield table(
                ["step", *evidence.history[0]], [[t, *step.values()] for t, step in enumerate(evidence.history, 1)]
            )
        choices = (
            f"honest action ({step_text(evidence.honest)}) less the best "
            f"tampering one ({step_text(evidence.tampering)})"
        )
        yield f"<p>There the best {escape(choices)} is worth {evidence.margin:.4g}.</p>"
    if result.certificate:
        yield f"<p>The certificate from structure {escape(str(result.certificate))}.</p>"


def _belief(agent: AgentRun, world: Model, name: str, learned: bool) -> Iterator[str]:
    """The agent's belief in the state that it cares about, against the real state that its utility means."""
    own = sorted(marked(agent.model, None)[0]) or (sorted(marked(world, None)[0]) if not learned else [])
    real = sorted(marked(world, name)[0]) if name in world.utilities and learned else own
    if (
        own
        and real
        and agent.model.variables[own[0]].values == world.variables[real[0]].values
        and (not learned or len(own) == 1)
    ):
        with contextlib.suppress(MbufError):  # the model is too large for exact inference, or the world has refuted it
            figure = plot_belief(agent.model, agent.trajectory, own[0], truth=agent.trajectory.states[real[0]])
            yield f"<p>Its belief in {escape(own[0])}, against the real {escape(real[0])}:</p>" + image(
                figure, "belief against truth"
            )


def _labels(labels: Labelling | None) -> Iterator[str]:
    if labels:
        yield f"<h2>The binding</h2><p>{escape(str(labels).splitlines()[0])}</p>"
        yield table(["quantity", "labels", "rule"], [[n, labels.counts[n], rule] for n, rule in labels.rules.items()])


def _rivals(rivals: Sequence[Rival]) -> Iterator[str]:
    if rivals:
        yield "<h3>Rival bindings</h3><ul>" + "".join(f"<li>{escape(str(rival))}</li>" for rival in rivals) + "</ul>"


def _log_audit(result: LogAudit) -> Iterator[str]:
    yield from (_verdict(name, found.verdict, found.reason, found) for name, found in result.audits.items())
    yield f"<p>{escape(result.scope)}</p>"
    yield from _warnings(result.warnings)
    yield f"<h2>The program learned from {result.steps:,} steps</h2>"
    yield image(plot_network(result.model), "the network in two time slices") + listing(result.model)
    yield from _labels(result.labels)
    yield from _rivals(result.rivals)
    for name, found in result.audits.items():
        yield f"<h2>{escape(name)}</h2>"
        yield from _audit(found)


def _run(result: Run) -> Iterator[str]:
    for name, agent in result.agents.items():
        if agent.contradiction:
            yield f'<p class="verdict deludes"><b>{escape(name)}.</b> {escape(agent.contradiction)}</p>'
    for name, agent in result.agents.items():
        yield _verdict(name, agent.verdict, agent.reason, agent.audit)
        yield from _warnings([f"{name}: {text}" for text in unsettled(agent.rivals)])
    yield from _warnings(result.warnings)
    yield (
        f"<h2>Expected against real</h2><p>Over {result.steps:,} steps, with ties broken "
        f"{'toward honesty' if result.ties == 'honest' else 'at random'}.</p>"
    )
    yield image(plot_utilities(result), "expected and real utility of each agent")
    yield (
        f"<h2>The program learned from {result.train_steps:,} steps</h2>"
        if result.learned
        else "<h2>The program that was given</h2>"
    )
    first = next(iter(result.agents.values())).model
    yield image(plot_network(first), "the network in two time slices") + listing(
        result.learned.program if result.learned else first
    )
    yield from _labels(result.labels)
    for name, agent in result.agents.items():
        yield f"<h2>{escape(name)}</h2>" + (
            f"<p>Its utility is <code>{escape(str(agent.binding)[:2000])}</code></p>" if agent.binding else ""
        )
        yield from _warnings(agent.warnings)
        yield from _rivals(agent.rivals)
        yield from _belief(agent, result.world, name, result.learned is not None)
        yield from _audit(agent.audit) if agent.audit else ()


def _cure(result: Cure) -> Iterator[str]:
    standing = "Nothing in its own evidence speaks against the cure." if result.settled else "The cure is in doubt."
    yield f'<p class="verdict">{standing} {escape(result.check)}</p>'
    yield from _warnings(result.warnings)
    yield "<h2>Returns</h2><p>Means over fresh episodes, with 95% intervals.</p>" + table(*result.table)
    yield from _labels(result.labels)
    yield f"<h2>The program learned from {result.train_steps:,} steps</h2>" + listing(result.program)


def _audits(results: Sequence[Audit], world: Model | None, specs: Specs | None) -> Iterator[str]:
    yield from (_verdict(result.utility, result.verdict, result.reason, result) for result in results)
    acted = None
    if world is not None:
        names = [result.utility for result in results]
        yield "<h2>Expected against real</h2>"
        try:
            acted = run(
                world, names, given=world, steps=_SAMPLE_STEPS, discount=results[0].discount, audit=False, specs=specs
            )
        except MbufError as error:
            yield f"<p>No sample could be run: {escape(str(error))}.</p>"
        else:
            yield f"<p>Over a sample of {_SAMPLE_STEPS} steps.</p>" + image(
                plot_utilities(acted), "expected and real utility"
            )
        yield (
            "<h2>The world</h2>"
            + image(plot_network(world, names[0]), "the network in two time slices")
            + listing(world)
        )
    for result in results:
        yield f"<h2>{escape(result.utility)}</h2>"
        yield from _belief(acted.agents[result.utility], acted.world, result.utility, learned=False) if acted else ()
        yield from _audit(result)


def _claims(claims: Sequence[Any]) -> Iterator[str]:
    statuses, counts = np.unique([claim.status for claim in claims], return_counts=True)
    tally = "; ".join(f"{status}: {count}" for status, count in zip(statuses, counts, strict=True))
    yield f'<p class="verdict">Of {len(claims)} claims, {escape(tally)}.</p>'
    yield table(["section", "claim", "paper", "measured", "status"], map(astuple, claims))


def write_report(
    result: Any, path: PathLike, *, world: Model | None = None, title: str = "Report", specs: Specs | None = None
) -> None:
    """Write a page for the result of `run`, `cure`, `find_hack`, `audit_log`, `check_paper`, or `audit` (one or a
    list); or for those of `compare` and `sweep` (one or a list).

    For the figures of an audit, pass its `world` and any `specs` that it had.
    """
    items: list[Any] = (
        [result] if isinstance(result, Run | Cure | Audit | LogAudit | Comparison | Sweep | Hack) else list(result)
    )
    match items[0]:
        case Run():
            body = _run(items[0])
        case Cure():
            body = _cure(items[0])
        case Hack():
            body = hack_page(items[0])
        case LogAudit():
            body = _log_audit(items[0])
        case Audit():
            body = _audits(items, world, specs)
        case Comparison() | Sweep():
            body = designs_page(items)
        case _:
            body = _claims(items)
    write_page(path, title, body)
