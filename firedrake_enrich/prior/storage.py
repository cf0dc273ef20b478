"""The safetensors files of priors and checkpoints: atomic writing, guarded reading, and models as tensors."""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
import numbers
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch

from ..core.files import atomic_path
from .element_modes import Element, ElementModes
from .evaluator import TorchFunction
from .gaussians import GaussianPrior
from .graph import from_json, symbols, to_json
from .live import copy_of
from .model import NetworkModel
from .networks import ModuleNetwork, Perceptron

FORMAT_VERSION = 3
MAX_HEADER_BYTES = 8 * 2**20
MAX_NESTING = 16
_KEY = "firedrake_enrich"

Tensors = dict[str, torch.Tensor]


def _checksum(text: str, tensors: Mapping[str, torch.Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{tensor.dtype}{list(tensor.shape)}".encode())
        if tensor.numel():
            as_bytes = tensor.reshape(-1).view(torch.uint8)
            digest.update(as_bytes.numpy().tobytes())
    return digest.hexdigest()


def _nesting(text: str) -> int:
    # Measured before parsing, since the JSON parser recurses.
    outside_strings = "".join(re.sub(r"\\.", "", text).split('"')[::2])
    codes = np.frombuffer(outside_strings.encode(), dtype=np.uint8)
    opens = np.isin(codes, list(b"[{"))
    closes = np.isin(codes, list(b"]}"))
    steps = opens.astype(np.int32) - closes
    return int(steps.cumsum().max(initial=0))


def as_json(item: Any) -> Any:
    """Return what strict JSON can hold of any object, so that no setting keeps a trained prior from being saved."""
    if isinstance(item, np.generic | np.ndarray | torch.Tensor):
        item = item.tolist()
    if isinstance(item, Mapping):
        return {str(key): as_json(value) for key, value in item.items()}
    if isinstance(item, list | tuple | range):
        return [as_json(value) for value in item]
    if item is None or isinstance(item, str | int):
        return item
    return float(item) if isinstance(item, numbers.Real) and math.isfinite(item) else str(item)


def write(
    path: str | os.PathLike, header: Mapping[str, Any], tensors: Mapping[str, torch.Tensor], like: Path | None = None
) -> None:
    """Write a header and tensors, so that `path` is never left half written. The header may need a later version."""
    text = json.dumps(as_json({"version": 1, **header}), separators=(",", ":"), allow_nan=False)
    stored = {name: t.detach().cpu().clone(memory_format=torch.contiguous_format) for name, t in tensors.items()}
    content = safetensors.torch.save(stored, {_KEY: text, "sha256": _checksum(text, stored)})
    if int.from_bytes(content[:8], "little") > MAX_HEADER_BYTES or _nesting(text) > MAX_NESTING:
        raise ValueError(f"The description of this prior is beyond the format's limits, so {path} was not written.")
    with atomic_path(path, like) as scratch:
        scratch.write_bytes(content)


def _read(path: str | os.PathLike) -> tuple[dict[str, Any], Tensors]:
    with open(path, "rb") as file:
        start = file.read(9)
    if start[8:] != b"{":
        raise ValueError("it is not a safetensors file")
    if int.from_bytes(start[:8], "little") > MAX_HEADER_BYTES:
        raise ValueError(f"its header is over the size limit of {MAX_HEADER_BYTES} bytes")
    with safetensors.safe_open(os.fspath(path), "pt") as content:
        metadata = content.metadata() or {}
        if _KEY not in metadata:
            raise ValueError("firedrake_enrich did not write it. Wrap other networks with Prior(model)")
        if _nesting(metadata[_KEY]) > MAX_NESTING:
            raise ValueError(f"its header is over the nesting limit of {MAX_NESTING}")
        header = json.loads(metadata[_KEY])
        if type(header["version"]) is not int or header["version"] < 1:
            raise ValueError("it has no valid format version")
        if header["version"] > FORMAT_VERSION:
            raise ValueError(f"it has the newer format version {header['version']}. Upgrade firedrake_enrich")
        # Copied, since the tensors would otherwise map a file that may change.
        tensors = {name: content.get_tensor(name).clone() for name in content.keys()}
    if metadata.get("sha256") != _checksum(metadata[_KEY], tensors):
        raise ValueError("it is damaged: its checksum does not match. Restore it from a copy")
    return header, tensors


@contextlib.contextmanager
def reading(path: str | os.PathLike) -> Iterator[tuple[dict[str, Any], Tensors]]:
    """Give a file's header and tensors. A fault in them, also one found in the block, raises with the file's name."""
    try:
        yield _read(path)
    except safetensors.SafetensorError as error:
        raise ValueError(f"Cannot load {path}: it is truncated or damaged ({error}).") from error
    except (KeyError, IndexError, TypeError, AttributeError, OverflowError) as error:
        raise ValueError(f"Cannot load {path}: its header is malformed ({error!r}).") from error
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"Cannot load {path}: {str(error).rstrip('.')}.") from error


def _state_of(module: torch.nn.Module) -> Tensors:
    return {f"module.{name}": tensor for name, tensor in module.state_dict().items()}


def _filled(module: torch.nn.Module | None, name: str, tensors: Tensors) -> torch.nn.Module:
    if module is None:
        raise ValueError(f"it holds the weights of your own class {name}, but no code. Pass module={name}(...)")
    module = copy_of(module)
    module.load_state_dict({key[len("module.") :]: t for key, t in tensors.items() if key.startswith("module.")})
    return module


def _describe_element_modes(modes: ElementModes) -> Tensors:
    tensors = {"cells": modes.cells, "values": modes.values, "coordinates": modes.coordinates}
    for name, element in {"element": modes.element, "geometry": modes.geometry}.items():
        tensors |= {f"{name}.nodes": element.nodes, f"{name}.powers": element.powers}
    return {f"element_modes.{name}": tensor for name, tensor in tensors.items()}


def _restore_element(tensors: Tensors, name: str, dimension: int) -> Element:
    nodes = tensors[f"element_modes.{name}.nodes"]
    powers = tensors[f"element_modes.{name}.powers"]
    valid = (nodes.dtype, powers.dtype) == (torch.float64, torch.int64)
    valid = valid and nodes.shape == powers.shape == (len(nodes), dimension) and len(nodes) > dimension
    valid = valid and bool(0 <= powers.min() <= powers.max() < len(nodes))
    if not valid:
        raise ValueError(f"its {name} is not a Lagrange element")
    return Element(nodes, powers)


def _restore_element_modes(tensors: Tensors, dimension: int, count: int) -> ElementModes:
    element, geometry = (_restore_element(tensors, name, dimension) for name in ("element", "geometry"))
    cells, values, coordinates = (tensors[f"element_modes.{name}"] for name in ("cells", "values", "coordinates"))
    valid = (cells.dtype, values.dtype, coordinates.dtype) == (torch.int64, torch.float64, torch.float64)
    valid = valid and cells.shape == (len(cells), len(element.nodes)) and len(cells) > 0
    valid = valid and coordinates.shape == (len(cells), len(geometry.nodes), dimension)
    valid = valid and values.ndim == 3 and values.shape[1] > 0 and values.shape[2] == count
    valid = valid and bool(0 <= cells.min() <= cells.max() < len(values))
    if not valid or not coordinates.isfinite().all():
        raise ValueError("its modes do not fit its mesh or its network")
    return ElementModes(element, cells, values, geometry, coordinates)


def describe(model: TorchFunction) -> tuple[dict[str, Any], Tensors]:
    """Return the header entry and the tensors that store a model."""
    if isinstance(model, torch.nn.Module):
        return {"module": type(model).__name__}, _state_of(model)
    if isinstance(model, GaussianPrior):
        return model.header, dict(model.tensors)
    if not isinstance(model, NetworkModel):
        raise TypeError(
            "This prior wraps a plain function or a Function, and files hold neither. "
            "Only a prior made by train or a LearningSolver, or one that wraps a torch.nn.Module, can be saved."
        )
    header = {"dimension": model.dimension, "inputs": to_json(model.inputs), "outputs": to_json(model.outputs)}
    network = model.network
    if isinstance(network, Perceptron):
        tensors: Tensors = {}
        if model.modes is not None:
            header["element_modes"] = "Lagrange"
            tensors = _describe_element_modes(model.modes)
        return header | {"sizes": network.sizes, "activation": network.activation}, tensors | {"weights": model.weights}
    trained = {f"module.{name}": tensor for name, tensor in network.named(model.weights).items()}
    # Tied weights appear in the state under several names.
    first_name = {id(p): f"module.{name}" for name, p in network.module.named_parameters()}
    for name, parameter in network.module.named_parameters(remove_duplicate=False):
        if first_name[id(parameter)] in trained:
            trained[f"module.{name}"] = trained[first_name[id(parameter)]]
    return header | {"module": type(network.module).__name__}, _state_of(network.module) | trained


def restore(header: dict[str, Any], tensors: Tensors, parameters: int, module: torch.nn.Module | None) -> TorchFunction:
    """Rebuild what `describe` stored, checking every size that compiled code will rely on."""
    if "inputs" not in header:
        return _filled(module, header["module"], tensors)
    dimension = header["dimension"]
    if type(dimension) is not int or dimension not in (1, 2, 3):
        raise ValueError(f"its dimension {dimension!r} is invalid")
    inputs = tuple(from_json(header["inputs"]))
    outputs = tuple(from_json(header["outputs"]))
    network: Perceptron | ModuleNetwork
    if "module" in header:
        network = ModuleNetwork(_filled(module, header["module"], tensors), dimension)
        weights = network.own_weights()
        widths = (dimension + parameters, 2**16)
    else:
        network = Perceptron(tuple(header["sizes"]), header["activation"])
        weights = tensors["weights"]
        widths = (network.sizes[0], network.sizes[-1])
    spare = weights.numel() - network.weight_count
    valid = weights.dtype == torch.float64 and weights.ndim == 1
    valid = valid and spare >= 0 and len(inputs) == widths[0]
    if not valid or not outputs:
        raise ValueError("its weights do not fit its network")
    for roots, extra in ((inputs, {"theta": spare}), (outputs, {"w": widths[1]})):
        counts = {"x": dimension, "mu": parameters, **extra}
        for symbol in symbols(roots):
            most_axes = 1 if symbol.kind == "w" else 0
            valid_axes = len(symbol.axes) <= most_axes and all(i < dimension for i in symbol.axes)
            if symbol.entry >= counts.get(symbol.kind, 0) or not valid_axes:
                raise ValueError(f"its graph has an invalid input {tuple(symbol)}")
    modes = _restore_element_modes(tensors, dimension, len(outputs)) if "element_modes" in header else None
    model = NetworkModel(dimension, inputs, network, outputs, weights, modes)
    return GaussianPrior(model, header, tensors) if "modes" in header else model
