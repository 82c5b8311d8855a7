"""Variables, rules, `Model`, `History`, and the length |q|."""

from .errors import BindingError, ImpossibleHistoryError, LimitError, MbufError, ModelError
from .history import History
from .model import Model
from .variables import Value, Variable

__all__ = [
    "BindingError",
    "History",
    "ImpossibleHistoryError",
    "LimitError",
    "MbufError",
    "Model",
    "ModelError",
    "Value",
    "Variable",
]
