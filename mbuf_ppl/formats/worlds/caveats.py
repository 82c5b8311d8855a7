"""A world's caveats: as warnings when it is read, and as comments in a saved file."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace

from ...model import Model
from ...model.model import Caveat

_COMMENT = re.compile(r"^(?:#|<!--) Caveat(?: past step ([0-9]{1,9}))?: (.+?)(?: -->)?\r?$", re.MULTILINE)
# The comments open a file, so only this many of its characters are searched.
_HEAD = 2**14


def announced(model: Model, caveats: Sequence[Caveat]) -> Model:
    """`model` with the caveats, each of which is given as a note."""
    for caveat in caveats:
        warnings.warn(caveat.text, stacklevel=2)
    return replace(model, caveats=tuple(caveats)) if caveats else model


def commented(text: str, caveats: Sequence[Caveat]) -> str:
    """A file's text, with a comment for each caveat. They follow XML's declaration, and Python's docstring."""
    lines = [f"Caveat{f' past step {steps}' if steps else ''}: {words}" for words, steps in caveats]
    is_xml = text.startswith("<?xml")
    comments = [f"<!-- {re.sub('-+', '-', line)} -->\n" if is_xml else f"# {line}\n" for line in lines]
    place = text.index("\n") + 1 if is_xml or text.startswith('"""') else 0
    return "".join([text[:place], *comments, text[place:]])


def caveats_in(text: str) -> list[Caveat]:
    return [Caveat(words, int(steps) if steps else None) for steps, words in _COMMENT.findall(text[:_HEAD])]
