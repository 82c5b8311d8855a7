"""Loading and saving a world by its path or its bundled name."""

import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...model import MbufError, Model, limits
from ..files import PathLike, read_text, replacing
from .caveats import announced, caveats_in, commented
from .dbn import has_sparse_tables, parse
from .pomdp_reader import parse_pomdp
from .pomdpx.reading import parse_pomdpx
from .python_reader import load_python, named_thing, split_name
from .python_writer import pyro_source
from .rddl.reading import load_rddl


def _write_pomdp(model: Model, utility: str | None) -> str:
    from .pomdp_writer import pomdp_text  # it needs the compiled kernels, which the other formats do not

    return pomdp_text(model, utility)


def _write_pomdpx(model: Model, utility: str | None) -> str:
    from .pomdpx.writing import pomdpx_text  # likewise

    return pomdpx_text(model, utility)


# By the file's ending. A reader takes the text and a name for its errors, and a writer the model and a utility's name.
_READERS: dict[str, Callable[[str, str], Model]] = {
    ".dbn": parse,
    ".pomdp": parse_pomdp,
    ".mdp": parse_pomdp,
    ".pomdpx": parse_pomdpx,
}
_WRITERS: dict[str, Callable[[Model, str | None], str]] = {
    ".dbn": lambda model, _: str(model),
    ".py": lambda model, _: pyro_source(model),
    ".pomdp": _write_pomdp,
    ".pomdpx": _write_pomdpx,
}
_REGISTERED = "gym:"
_POMDP_HEAD = re.compile(r"^[ \t]*(states|actions)[ \t]*:", re.MULTILINE)


def bundled() -> dict[str, Path]:
    """The worlds that ship with the package, by name."""
    package = Path(__file__).resolve().parents[2]
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.iterdir()) if path.suffix in (".dbn", ".pomdp", ".py")}


def models() -> dict[str, str]:
    """The names of the bundled worlds, each with the first sentence of its file."""
    heads = {name: path.read_text(encoding="utf-8").split("Wanted:")[0] for name, path in bundled().items()}
    return {
        name: re.split(r"\.(?= [A-Z]|$)", " ".join(re.sub('[#"]', "", head).split()))[0] for name, head in heads.items()
    }


def locate(world: PathLike) -> Path:
    if os.path.exists(world) and not (os.path.isdir(world) and str(world) in bundled()):
        return Path(world)
    if str(world) in bundled():
        return bundled()[str(world)]
    raise MbufError(f"{world} is neither a file nor a bundled world; those are {', '.join(bundled())}")


def load(world: PathLike, *, domain: PathLike | None = None) -> Model:
    """The model in a `.dbn`, `.pomdp`, `.pomdpx`, `.rddl` or `.py` file, or a bundled one by name.

    A `.py` file is code, and is run. An RDDL instance has its `domain` in that file, or in `domain.rddl` beside it.
    `FILE.py:NAME` is a model or a simulator in that file, and `gym:ID` a registered one, as `from_env` takes them.

    >>> load("observed_variable").length_bits
    76
    """
    found = opened(world, domain)
    if isinstance(found, Model):
        return found
    from ..simulators.importing import from_env  # Gymnasium is slow to import, and no other world needs it

    return from_env(found)


def opened(world: PathLike, domain: PathLike | None) -> Any:
    """A model, or something for `from_env`."""
    if domain is None and str(world).startswith(_REGISTERED) and not os.path.exists(world):
        return str(world).removeprefix(_REGISTERED)
    if domain is None and (parts := split_name(world)):
        return named_thing(*parts)
    path = locate(world)
    if path.suffix.lower() == ".rddl":
        return load_rddl(path, domain)
    if domain is not None:
        raise MbufError(f"a domain goes only with an RDDL instance, and {world} does not end in .rddl")
    if path.suffix.lower() == ".py":
        return announced(load_python(path), caveats_in(path.read_text(encoding="utf-8", errors="replace")))
    text = read_text(path, _most_bytes(path))
    likeliest = parse_pomdpx if text.lstrip().startswith("<") else parse_pomdp if _POMDP_HEAD.search(text) else parse
    reader = _READERS.get(path.suffix.lower(), likeliest)
    return announced(reader(text, str(world) if os.path.isfile(world) else path.name), caveats_in(text))


def _most_bytes(path: Path) -> int:
    """A larger file is let in if a sparse table begins within what any file may hold."""
    if not path.is_file() or path.stat().st_size <= limits.WORLD_FILE_BYTES:
        return limits.WORLD_FILE_BYTES
    with open(path, encoding="utf-8", errors="replace") as file:
        head = file.read(limits.WORLD_FILE_BYTES)
    return limits.SPARSE_FILE_BYTES if has_sparse_tables(head) else limits.WORLD_FILE_BYTES


def check_ending(path: PathLike) -> None:
    if Path(path).suffix.lower() not in _WRITERS:
        raise MbufError(f"cannot tell the format of {path}: end its name in one of {', '.join(_WRITERS)}")


def save(model: Model, path: PathLike, *, utility: str | None = None) -> None:
    """Write `model` as `.dbn` text, as a Pyro function (`.py`), or as `.pomdp` or `.pomdpx`, which pay `utility`."""
    check_ending(path)
    if model.percepts and Path(path).suffix.lower() != ".dbn":
        warnings.warn("only a .dbn file keeps the lines `perceive`, which ModelBasedReward needs", stacklevel=2)
    text = _WRITERS[Path(path).suffix.lower()](model, utility)
    with replacing(path) as file:
        file.write(commented(text, model.caveats))
