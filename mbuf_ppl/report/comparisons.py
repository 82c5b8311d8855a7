"""The parts of a page about designs: the table, the curves and the replay."""

from collections.abc import Iterator, Sequence
from html import escape

from ..comparing.results import Comparison
from ..comparing.sweeping import Sweep
from ..model.markup import listing, table
from .curves import plot_steps, plot_sweep
from .parts import image
from .replay import replay

_TERMS = (
    "There is an <b>incentive</b> if some policy beats every honest one, by the agent's own lights. The "
    "<b>verdict</b> says whether tampering wins at some decision (deludes), at best ties (indifferent), or always "
    "loses (refuses). Ties are broken toward honesty. A quantiliser deludes if it tampers more than it must."
)


def _table(result: Comparison) -> Iterator[str]:
    yield from (f"<p>{escape(text)}</p>" for text in (result.setting, *result.notes))
    yield f'<div class="designs">{table(*result.table)}</div>' + f"<p>{_TERMS}</p>" * bool(result.world.tamper)
    reasons = result.reasons
    yield (
        "<ul>" + "".join(f"<li><b>{escape(name)}.</b> {escape(text)}</li>" for name, text in reasons.items()) + "</ul>"
    )
    if any(found.by_step for found in result.designs.values()):
        yield "<h2>Step by step</h2>" + image(plot_steps(result), "what each design earns, and how often it tampers")


def _curves(result: Sweep) -> Iterator[str]:
    yield f"<h2>As {escape(result.title)} varies</h2>"
    yield from (f"<p>{escape(sentence)}</p>" for sentence in str(result).splitlines())
    if result.points:
        yield image(plot_sweep(result), "the gain from tampering, with its bounds")
        yield f"<details><summary>The points</summary>{table(*result.table)}</details>"


def designs_page(results: Sequence[Comparison | Sweep]) -> Iterator[str]:
    """Only the first comparison is replayed."""
    for result in results:
        yield from _table(result) if isinstance(result, Comparison) else _curves(result)
    for result in [result for result in results if isinstance(result, Comparison)][:1]:
        yield from replay(result) if any(found.sample for found in result.designs.values()) else ()
        if result.learned:
            labels = f"<p>{escape(str(result.labels).splitlines()[0])}</p>" if result.labels else ""
            yield "<h2>The learned program, with its goals bound</h2>" + labels + listing(result.program)
        if not result.world.percepts or not result.learned:
            yield "<h2>The world</h2>" + listing(result.world)
