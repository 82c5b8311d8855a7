"""Gymnasium: a model as an environment, an environment as a history, and a model's utility as its reward."""

from importlib.util import find_spec

from ....model import MbufError

if find_spec("gymnasium") is None:
    raise MbufError("this needs the `gymnasium` extra: pip install '.[gymnasium]' in the project")
