"""Named arrays from MATLAB and NumPy files, whatever the file is called."""

from __future__ import annotations

import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from kbrtorch.errors import import_extra
from kbrtorch.support.isolation import read_apart

_MOST_STRUCTS = 1000  # in an array of them. A larger one holds samples, and not signals


def is_container(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() in (".mat", ".npz") or file.read(6).startswith((b"MATLAB", b"PK\x03\x04"))


def read_arrays(path: Path) -> dict[str, Any]:
    """The numeric arrays, dense or sparse. Fields of a MATLAB struct are named `struct.field`.

    In an array of structs they are `struct(2).field`. The `values` of a Simulink signal also go by its label.
    """
    return _read_arrays(path) if zipfile.is_zipfile(path) else read_apart(path, _read_arrays, path)


def _read_arrays(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        head = file.read(520)
    try:
        if head.startswith(b"PK"):
            return _read_npz(path)
        if b"\x89HDF" in (head[:4], head[512:516]):
            with import_extra("h5py", "hdf5").File(path, "r") as root:
                return dict(_hdf5_arrays(root, ""))
        variables = scipy.io.loadmat(path, appendmat=False, chars_as_strings=False)
        if {"Aclass", "name", "dataInfo", "data_2"} <= variables.keys():
            return _modelica_results(variables)
        return {full: array for name, each in variables.items() for full, array in _matlab_arrays(name, each)}
    except ImportError:
        raise
    except Exception as error:  # each library has its own errors for a cut or foreign file
        raise ValueError(f"{path} is not a readable .mat or .npz file ({error}). Save it again.") from error


def _read_npz(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        if not all(name.endswith(".npy") for name in archive.namelist()):
            raise ValueError("it is another kind of archive")
    with np.load(path, allow_pickle=False) as archive:
        if {"format", "shape", "data"} <= set(archive):
            return {path.stem: sp.load_npz(path)}
        try:
            return {name: array for name, array in archive.items() if array.dtype.kind in "biufc"}
        except ValueError as error:
            raise ValueError("it holds pickled objects; store each sparse matrix with save_npz") from error


def _modelica_results(variables: dict[str, Any]) -> dict[str, Any]:
    """The signals of Dymola or OpenModelica. Aliases share a column, perhaps with the other sign."""
    is_transposed = "".join(variables["Aclass"][3]).startswith("binTrans")
    names, places, constants, signals = (
        variables[key].T if is_transposed else variables[key]
        for key in ("name", "dataInfo", "data_1", "data_2")
    )
    found = {}
    for letters, (block, column) in zip(names, places[:, :2].astype(int), strict=True):
        index = abs(column) - 1
        values = np.broadcast_to(constants[0, index], len(signals)) if block == 1 else signals[:, index]
        found["".join(letters).strip("\0 ")] = -values if column < 0 else values
    return found


def _matlab_arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if sp.issparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc"):
        yield name, value
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size <= _MOST_STRUCTS:
        for k, struct in enumerate(value.ravel("F"), 1):
            own = name if value.size == 1 else f"{name}({k})"
            arrays = dict(
                each
                for field in value.dtype.names
                for each in _matlab_arrays(f"{own}.{field}", struct[field])
            )
            label = np.ravel(struct["label"]) if "label" in value.dtype.names else np.zeros(0)
            yield from _with_label(arrays, name, own, "".join(label) if label.dtype.kind == "U" else "")


def _with_label(arrays: dict[str, Any], name: str, own: str, label: str) -> Iterator[tuple[str, Any]]:
    yield from arrays.items()
    if label and f"{own}.values" in arrays:
        yield f"{name}.{label.strip('<>')}", arrays[f"{own}.values"]


def _hdf5_structs(group: Any, name: str) -> Iterator[tuple[str, Any]]:
    """In an array of structs, each field is an array of references."""
    kinds = (each.dtype.kind if hasattr(each, "dtype") else "" for each in group.values())
    is_array = set(kinds) == {"O"} and not any("MATLAB_class" in each.attrs for each in group.values())
    structs = {name: group}
    if is_array:
        rows = zip(*(np.ravel(each)[:_MOST_STRUCTS] for each in group.values()), strict=True)
        structs = {
            f"{name}({k})": {field: group.file[each] for field, each in zip(group, row, strict=True)}
            for k, row in enumerate(rows, 1)
        }
    for own, struct in structs.items():
        label = struct.get("label")
        is_text = (
            label is not None
            and label.attrs.get("MATLAB_class") == b"char"
            and not label.attrs.get("MATLAB_empty")
        )
        arrays = dict(_hdf5_arrays(struct, f"{own}."))
        yield from _with_label(arrays, name, own, "".join(map(chr, np.ravel(label))) if is_text else "")


def _hdf5_arrays(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for name, node in group.items():
        if (
            name.startswith("#")
            or node.attrs.get("MATLAB_empty")
            or node.attrs.get("MATLAB_class") == b"char"
        ):
            continue
        if "MATLAB_sparse" in node.attrs:
            parts = tuple(node[key][()] if key in node else np.zeros(0, int) for key in ("data", "ir", "jc"))
            yield (
                prefix + name,
                sp.csc_array(parts, shape=(int(node.attrs["MATLAB_sparse"]), len(parts[2]) - 1)),
            )
        elif hasattr(node, "items"):
            yield from _hdf5_structs(node, prefix + name)
        elif node.dtype.kind in "biuf":
            yield prefix + name, np.asarray(node).T  # MATLAB stores by columns


def find_array(arrays: dict[str, Any], name: str, path: Path) -> str | None:
    """The key for `name`: exactly, else in any letter case, else as a field of a struct."""
    if name in arrays:
        return name
    found = [key for key in arrays if key.casefold() == name.casefold()]
    found = found or [key for key in arrays if key.casefold().endswith(f".{name.casefold()}")]
    if len(found) > 1:
        raise ValueError(f"{path} holds {' and '.join(found)}, so {name!r} is ambiguous. Keep only one.")
    return found[0] if found else None
