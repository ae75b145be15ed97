"""Tensors that PyTorch or safetensors saved."""

import io
import pickle
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from scipy import sparse

from .errors import FilePath, InputError, require
from .limits import check_size


def parse_pt(path: FilePath, data: bytes) -> dict[str, Any]:
    """The tensors by name. One in a dict or a list is named like train.X, or like 0 by its place."""
    try:
        # PyTorch trusts a sparse tensor's indices unless it is told to check them, and warns that layouts are new.
        with warnings.catch_warnings(action="ignore"), torch.sparse.check_sparse_tensor_invariants():
            saved = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
            return dict(_arrays(path, "", saved))
    except pickle.UnpicklingError:
        cause = "it is damaged, or holds Python objects besides tensors, which can run code and are never loaded"
        raise InputError(path, cause, 'Save tensors alone, as with torch.save({"X": X, "y": y}, path)') from None


def parse_safetensors(path: FilePath, data: bytes) -> dict[str, Any]:
    saved = require("safetensors.torch", "safetensors", path).load(data)
    return dict(_arrays(path, "", dict(sorted(saved.items()))))


def _arrays(path: FilePath, name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, torch.Tensor):
        yield name or "array", _array(path, value.detach())
    elif isinstance(value, Mapping) or (isinstance(value, list | tuple) and not _is_flat(value)):
        for key, part in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _arrays(path, f"{name}.{key}" if name else str(key), part)
    else:
        yield name or "array", np.array(value)


def _is_flat(values: Any) -> bool:
    return all(isinstance(value, str | int | float) for value in values)


def _array(path: FilePath, tensor: torch.Tensor) -> Any:
    shape = tuple(tensor.shape)
    is_sparse = tensor.layout != torch.strided and tensor.ndim == tensor.sparse_dim() == 2
    # A view of a few stored numbers may have any shape.
    check_size(path, 8 * (sum(shape) if is_sparse else tensor.numel()), f"a tensor of shape {shape}")
    if tensor.is_quantized:
        tensor = tensor.dequantize()
    # NumPy lacks bfloat16 and the 8-bit floats.
    tensor = tensor.double() if tensor.is_floating_point() else tensor
    if not is_sparse:
        return tensor.to_dense().numpy(force=True)
    entries = tensor.to_sparse_coo().coalesce()
    return sparse.coo_array((entries.values().numpy(), tuple(entries.indices().numpy())), shape=shape)
