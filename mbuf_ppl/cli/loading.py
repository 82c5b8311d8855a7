"""From the arguments that name a world, or something in a Python file, to that thing."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import mbuf_ppl

from .output import label_all, note, progress

if TYPE_CHECKING:
    from ..model import Model

# A box gives a world these utilities.
_BOXED_UTILITIES = ("model_based", "observation_based")


def named_in(place: str) -> Any:
    """What FILE.py:NAME names."""
    from ..formats.worlds.python_reader import named_thing, split_name

    if (parts := split_name(place)) is None:
        raise mbuf_ppl.MbufError(f"{place} is not of the form FILE.py:NAME")
    return named_thing(*parts)


def refuse_options(why: str, **given: Any) -> None:
    """Of options that mean nothing here, none may have been given."""
    for name, value in given.items():
        if value:
            raise mbuf_ppl.MbufError(f"--{name.replace('_', '-')} does not apply {why}")


def _is_key(text: str | None) -> bool:
    """Whether a tamper condition is a key of a simulator's info, and not an expression."""
    return text is not None and not set(text) & set(" =<>()")


def world_of(
    world: str,
    domain: Path | None = None,
    wanted: str | None = None,
    *,
    utility: str | None = None,
    tamper: str | None = None,
    horizon: int | None = None,
    box: bool = False,
    maps: str | None = None,
    roles: bool = False,
    found: Any = None,
) -> "tuple[Model, str | None]":
    """The world with any box that is asked for, and the utility's name in it.

    For a simulator, `wanted` and `tamper` are keys of its info. For any other world `wanted` names a utility. With
    `--box`, a utility of the bare world names the box's reward: `utility`, or `wanted` if the command takes `roles`.
    If the world has been opened already, that is what was `found`.
    """
    from ..formats.worlds.storage import opened
    from ..model.model import sampling_notes

    model = opened(world, domain) if found is None else found
    if not isinstance(model, mbuf_ppl.Model):
        from ..formats.simulators.importing import from_env

        key = tamper if _is_key(tamper) else None
        with progress() as show:
            model = from_env(model, wanted=wanted, tamper=key, horizon=horizon, progress=show)
        wanted, tamper = None, None if key else tamper
        if not roles:
            note(model.simulator.report[0])
    if model.sampled:
        label_all(sampled=model.sampled)
        if not roles:
            note(f"note: {sampling_notes(model)[0]}")
    caveats = model.caveats
    right_for = min((caveat.steps for caveat in caveats if caveat.steps), default=None)
    if horizon and right_for and horizon > right_for:
        note(f"warning: the world can be trusted for {right_for:,} steps only, so figures for {horizon:,} may be wrong")
    if tamper is not None:
        model = mbuf_ppl.define(model, tamper=tamper)
    if box:
        named = wanted if roles else utility
        is_boxed = named in _BOXED_UTILITIES and named not in model.utilities
        model = mbuf_ppl.with_reward_box(model, None if is_boxed else named)
        wanted, utility = (named if is_boxed and roles else None), (named if is_boxed else None)
    model = with_role(mbuf_ppl.delusion_box(model, maps) if maps else model, "wanted", wanted)
    return (replace(model, caveats=caveats) if caveats else model), utility


def with_role(model: "Model", role: str, name: str | None) -> "Model":
    """`name` is a utility, or else a variable, which then becomes one."""
    from ..model.expressions import Ref

    is_variable = name in model.variables and name not in model.utilities
    named: dict[str, Any] = {role: name, "utilities": {name: Ref(name)} if name and is_variable else None}
    return mbuf_ppl.define(model, **named)
