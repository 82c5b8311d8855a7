"""Torch's operations by name, sorted by which elements of the arguments go into an element of the result."""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import torch


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These read no element, or give a view, which shares its elements without our help.
BLIND = _names(
    "__get__ __hash__ __len__ dim ndimension size numel nelement stride storage_offset element_size "
    "is_floating_point is_complex is_contiguous requires_grad_ zeros_like ones_like empty_like new_zeros new_ones "
    "as_subclass detach unbind"
)
# These read no element of any argument.
VIEWS_ALIKE = _names("expand_as view_as broadcast_tensors")
# These only move the elements of their first argument about.
MOVES = _names(
    "__getitem__ reshape view flatten unflatten squeeze unsqueeze expand broadcast_to transpose t permute movedim "
    "contiguous clone cpu stack cat concat concatenate hstack vstack roll flip repeat tile repeat_interleave split "
    "chunk narrow select index_select gather take diagonal unfold ravel __reversed__"
)
CASTS = _names("to type type_as float double half long int short char byte bool")
LITERALS = _names("tensor as_tensor")
PRODUCTS = _names("matmul __matmul__ mm mv dot linear")
# These are a constant plus a weighted sum of the elements of any one operand, and the second kind of their first.
MULTILINEAR = _names("conv1d conv2d conv3d einsum tensordot outer bmm kron")
PLACES = _names("pad tril triu diag index_fill")
ROUNDS_INTEGERS = _names("avg_pool1d avg_pool2d")
LINEAR = PLACES | ROUNDS_INTEGERS | _names("diff scatter index_add index_put")
# These hand numbers over to Python, which can hold only concrete ones.
SHARES = _names("numpy __array__ __dlpack__ data_ptr storage untyped_storage")
EXPORTS = SHARES | _names("item tolist __int__ __float__ __index__ __format__ __repr__ __deepcopy__ __reduce_ex__")
# These have a form that works in place and gives the same numbers, as those that go element by element have.
FILLS = _names("index_fill index_add index_put index_copy scatter scatter_add masked_scatter cumsum cumprod tril triu")
# Only NaN differs from itself, and it wins as it does in torch.
FOLDS: dict[str, Callable[[Any, Any], Any]] = {
    **dict.fromkeys(["sum", "mean"], operator.add),
    **dict.fromkeys(["max", "amax"], lambda x, y: max(x, y) if y == y else y),
    **dict.fromkeys(["min", "amin"], lambda x, y: min(x, y) if y == y else y),
    "prod": operator.mul,
    "any": lambda x, y: bool(x or y),
    "all": lambda x, y: bool(x and y),
}
ALONG_A_DIMENSION = _names("softmax log_softmax logsumexp cumsum cumprod argmax argmin")
# Element by element, although torch's own tags do not say so.
_UNTAGGED = _names(
    "and or xor invert truediv floordiv mod rsub lshift rshift floor_divide multiply divide subtract negative "
    "greater less greater_equal less_equal not_equal softplus logsigmoid log_sigmoid isclose masked_fill"
)
_AUGMENTED = _names("add sub mul div truediv floordiv mod pow and or xor lshift rshift")
# These give floats that are not continuous in their arguments.
_JUMPS = _names(
    "floor ceil round trunc fix frac sign sgn heaviside threshold hardshrink remainder fmod mod rmod floordiv "
    "rfloordiv ifloordiv imod floor_divide"
)


def _has_tag(name: str, tag: torch.Tag) -> bool:
    packet = getattr(torch.ops.aten, name, None)
    return hasattr(packet, "overloads") and any(tag in getattr(packet, form).tags for form in packet.overloads())  # type: ignore[union-attr]


@cache
def is_pointwise(name: str) -> bool:
    bare = name.strip("_")
    is_reflected = name.startswith("__r") and bare[1:] in _AUGMENTED
    return is_reflected or bare in _UNTAGGED or (bare != "equal" and _has_tag(bare, torch.Tag.pointwise))


@cache
def is_random(name: str) -> bool:
    return bool(name) and not name.startswith("__") and _has_tag(name, torch.Tag.nondeterministic_seeded)


def jumps(name: str) -> bool:
    return name.strip("_") in _JUMPS


def changes_in_place(name: str) -> bool:
    is_augmented = name.startswith("__i") and name[3:-2] in _AUGMENTED
    return name == "__setitem__" or is_augmented or (name.endswith("_") and not name.endswith("__"))
