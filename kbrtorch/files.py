"""Writing files so that a crash or a full disk never harms what was there."""

import os
import secrets
from pathlib import Path

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, content: bytes | str) -> Path:
    """Replace `path` by `content` (text as UTF-8) in one step, making its folder if need be."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise OSError(
            error.errno, f"Cannot write {target}: {error.strerror}. Any earlier file there is unchanged."
        ) from error
    finally:
        partial.unlink(missing_ok=True)
    return target
