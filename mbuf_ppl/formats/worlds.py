"""Loading and saving a world by its path or its bundled name."""

import os
import re
from pathlib import Path

from ..model import MbufError, Model, limits
from .dbn import parse
from .files import PathLike, read_text, replacing
from .pomdp_reader import parse_pomdp
from .python_source import pyro_source
from .python_world import load_python

_POMDP_HEAD = re.compile(r"^[ \t]*(states|actions)[ \t]*:", re.MULTILINE)


def bundled() -> dict[str, Path]:
    """The worlds that ship with the package, by name."""
    package = Path(__file__).resolve().parent.parent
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


def load(world: PathLike) -> Model:
    """The model in a `.dbn`, `.pomdp` or `.py` file, or a bundled one by name. A `.py` file is code, and is run.

    >>> load("observed_variable").length_bits
    76
    """
    path = locate(world)
    if path.suffix.lower() == ".py":
        return load_python(path)
    text = read_text(path, limits.WORLD_FILE_BYTES)
    is_pomdp = path.suffix.lower() in (".pomdp", ".mdp") or (path.suffix.lower() != ".dbn" and _POMDP_HEAD.search(text))
    return (parse_pomdp if is_pomdp else parse)(text, str(world) if os.path.isfile(world) else path.name)


def save(model: Model, path: PathLike, *, utility: str | None = None) -> None:
    """Write `model` as `.dbn` text, as a Pyro step function (`.py`), or as a `.pomdp` file with
    `utility` as its reward."""
    suffix = Path(path).suffix.lower()
    if suffix == ".pomdp":
        from .pomdp_writer import pomdp_text  # it needs the compiled kernels, which the other formats do not

        text = pomdp_text(model, utility)
    elif suffix in (".dbn", ".py"):
        text = str(model) if suffix == ".dbn" else pyro_source(model)
    else:
        raise MbufError(f"cannot tell the format of {path}: end its name in .dbn, .py or .pomdp")
    with replacing(path) as file:
        file.write(text)
