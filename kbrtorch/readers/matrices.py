"""`read_system`: state-space matrices from MATLAB, NumPy or Matrix Market files."""

from __future__ import annotations

import gzip
import io
import re
from pathlib import Path
from typing import Any

import scipy.io

from kbrtorch.readers.containers import find_array, is_container, read_arrays
from kbrtorch.readers.encodings import decode
from kbrtorch.support.files import PathLike
from kbrtorch.systems.adapters import Source, from_discrete_matrices
from kbrtorch.systems.linear import from_matrices

_MATRICES = "ABCDE"
# rail.A, rail_A.mtx, A.npz, rail.a.mtx.gz
_MEMBER = re.compile(
    r"(?P<stem>.*?)(?:^|[._-])(?P<letter>[A-E])(?:\.mtx|\.mm|\.npz|\.txt)?(?:\.gz)?", re.IGNORECASE
)
_NUMBER_LINE = re.compile(r"\s*(?>[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?(\s+|$))+")


def read_system(path: PathLike, **options: Any) -> Source:
    """The system E ẋ = A x + B u, y = C x + D u. D and E are optional, and letter case does not matter.

    With a sample time `Ts` other than 0 beside the matrices, it is a system in discrete time.

    Args:
        path: a `.mat` or `.npz` file. Or, with a file for each matrix (Matrix Market, or SciPy's sparse
            `.npz`), any one of them, their common stem, or their folder.
        options: those of `systems.from_matrices`: `nonlinear=`, a matrix such as `C=` that adds to the file's
            or replaces it, and the options of `System`. `C="B.T"` takes the transpose of B.
    """
    source = Path(path)
    arrays = read_arrays(source) if source.is_file() and is_container(source) else {}
    if len(arrays) <= 1 and (not arrays or _MEMBER.fullmatch(source.name)):
        arrays = _read_family(source)
    # Only what lies beside A belongs to the system: a field `params.d` is no matrix D.
    struct = (find_array(arrays, "A", source) or "").rpartition(".")[0]
    arrays = {
        key.rpartition(".")[2]: each for key, each in arrays.items() if key.rpartition(".")[0] == struct
    } or arrays
    step = _sample_time(arrays, source)
    for name in _MATRICES:
        key = find_array(arrays, name, source)
        if options.get(name) is None and key is not None and 0 not in arrays[key].shape:
            options[name] = arrays[key]
    if isinstance(options.get("C"), str) and options["C"] == "B.T" and "B" in options:
        options["C"] = options["B"].T
    if missing := [name for name in "ABC" if options.get(name) is None]:
        remedy = "Pass it as C=, or C='B.T' for outputs at the inputs." if missing == ["C"] else "Add it."
        raise ValueError(
            f"{source} has no matrix {missing[0]}, only {', '.join(arrays) or 'nothing'}. {remedy}"
        )
    try:
        return from_matrices(**options) if step is None else from_discrete_matrices(step, **options)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from error


def _sample_time(arrays: dict[str, Any], source: Path) -> float | None:
    """As in MATLAB, 0 is continuous time, and −1 a step that nobody named."""
    key = find_array(arrays, "Ts", source)
    if key is None or arrays[key].size != 1 or not (step := float(arrays[key].item())):
        return None
    return 1.0 if step < 0 else step


def _read_family(source: Path) -> dict[str, Any]:
    folder = source if source.is_dir() else source.parent
    members = [match for file in sorted(folder.glob("*")) if (match := _MEMBER.fullmatch(file.name))]
    if not source.is_dir():
        own = _MEMBER.fullmatch(source.name) if source.is_file() else None
        stem = own["stem"] if own else source.name.rstrip("._-")
        members = [match for match in members if match["stem"].casefold() == stem.casefold()]
    if not members:
        if not source.exists():
            raise FileNotFoundError(f"There is no file {source}, and none like {source.name}.A beside it.")
        raise ValueError(
            f"{source} holds no matrices. Use .mat, .npz, or files named like model.A and model.B."
        )
    arrays = {}
    for match in members:
        if (letter := match["letter"].upper()) in arrays:
            raise ValueError(
                f"{folder} has two files for the matrix {letter}, one being {match.string}. Keep one."
            )
        file = folder / match.string
        arrays[letter] = next(iter(read_arrays(file).values())) if is_container(file) else _read_market(file)
    return arrays


def _read_market(path: Path) -> Any:
    try:
        content = path.read_bytes()
        text = decode(gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content, None)
        lines = [" ".join(line.split()) for line in text.splitlines()]
        if not any(lines):
            raise ValueError("it is empty")
        for number, line in enumerate(lines, 1):
            # SciPy would read "1,5" as 1, without a word.
            if line and not line.startswith("%") and not _NUMBER_LINE.fullmatch(line):
                raise ValueError(f"line {number} is not plain numbers: {line[:60]!r}")
        banner, *body = filter(None, lines)
        clean = "\n".join(
            [banner.lower().replace("matrixmarket", "MatrixMarket"), *(b for b in body if b[0] != "%")]
        )
        return scipy.io.mmread(io.BytesIO(f"{clean}\n".encode()))
    except (ValueError, EOFError, OverflowError, gzip.BadGzipFile) as error:
        raise ValueError(
            f"{path} is not a readable Matrix Market file ({error}). Export it again."
        ) from error
