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


def is_container(path: Path) -> bool:
    with path.open("rb") as file:
        return path.suffix.lower() in (".mat", ".npz") or file.read(6).startswith((b"MATLAB", b"PK\x03\x04"))


def read_arrays(path: Path) -> dict[str, Any]:
    """The numeric arrays, dense or sparse. Fields of a MATLAB struct are named `struct.field`."""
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
    elif isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _matlab_arrays(f"{name}.{field}", value[field].item())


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
            yield from _hdf5_arrays(node, f"{prefix}{name}.")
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
