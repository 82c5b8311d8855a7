"""Loading and saving a world by its path or its bundled name."""

import os
from pathlib import Path

from ..model import MbufError, Model, limits
from .dbn import parse
from .files import PathLike, read_text, replacing
from .python_source import pyro_source
from .python_world import load_python


def bundled() -> dict[str, Path]:
    """The worlds that ship with the package, by name."""
    package = Path(__file__).resolve().parent.parent
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.iterdir()) if path.suffix in (".dbn", ".pomdp", ".py")}


def locate(world: PathLike) -> Path:
    if os.path.exists(world) and not (os.path.isdir(world) and str(world) in bundled()):
        return Path(world)
    if str(world) in bundled():
        return bundled()[str(world)]
    raise MbufError(f"{world} is neither a file nor a bundled world; those are {', '.join(bundled())}")


def load(world: PathLike) -> Model:
    """The model in a `.dbn` or `.py` file, or a bundled one by name. A `.py` file is code, and is run.

    >>> load("observed_variable").length_bits
    77
    """
    path = locate(world)
    if path.suffix.lower() == ".py":
        return load_python(path)
    return parse(read_text(path, limits.WORLD_FILE_BYTES), str(path))


def save(model: Model, path: PathLike) -> None:
    """Write `model` as `.dbn` text, or as a Pyro step function if `path` ends in `.py`."""
    writers = {".dbn": str, ".py": pyro_source}
    writer = writers.get(Path(path).suffix.lower())
    if writer is None:
        raise MbufError(f"cannot tell the format of {path}: end its name in one of {', '.join(writers)}")
    text = writer(model)
    with replacing(path) as file:
        file.write(text)
