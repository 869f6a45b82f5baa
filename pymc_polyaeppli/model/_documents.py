"""Plain data as JSON, with a format number and a checksum."""

import hashlib
import json
import math
import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pymc_polyaeppli._version import __version__
from pymc_polyaeppli.model._upgrade import upgraded

FORMAT = 4
"""Raise this if an earlier release would misread a document. Add the step to `upgraded`."""

_FLOAT = "$float"  # JSON has no infinity or NaN, so they are written as {"$float": "inf"}.


def _to_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    return {_FLOAT: str(value)} if isinstance(value, float) and not math.isfinite(value) else value


def _from_json(value: Any) -> Any:
    if isinstance(value, dict):
        if list(value) == [_FLOAT]:
            return float(value[_FLOAT])
        return {key: _from_json(item) for key, item in value.items()}
    return [_from_json(item) for item in value] if isinstance(value, list) else value


def _checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def write_document(kind: str, content: dict[str, Any]) -> str:
    plain = _to_json(content)
    document = {"kind": f"pymc_polyaeppli {kind}", "format": FORMAT, "written_by": __version__}
    document["sha256"] = _checksum(plain)
    return json.dumps(document | {"content": plain}, separators=(",", ":"), allow_nan=False)


def read_document[T](kind: str, text: str | bytes, source: str, build: Callable[[Any], T]) -> T:
    """Return `build(content)`, or say why the text is no whole document of this kind and format."""
    name = f"pymc_polyaeppli {kind}"
    foreign = ValueError(f"{source} is not a {kind} that pymc_polyaeppli saved.")
    damaged = f"{source} is damaged"
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        start = text[:200] if isinstance(text, str) else text[:200].decode(errors="replace")
        if name in start or f'{{"kind":"{name}'.startswith(start):
            raise ValueError(f"{damaged}: it is cut short, or is no longer JSON.") from error
        raise foreign from None
    if not isinstance(document, dict) or document.get("kind") != name:
        raise foreign
    if isinstance(number := document.get("format"), int) and number > FORMAT:
        raise ValueError(
            f"{source} has the later format {number}; this release reads up to format {FORMAT}. "
            "Upgrade pymc-polyaeppli."
        )
    if number not in range(1, FORMAT + 1) or document.get("sha256") != _checksum(
        document.get("content")
    ):
        raise ValueError(f"{damaged}: it has changed since it was saved.")
    try:
        return build(upgraded(_from_json(document["content"]), document["format"]))
    except (ValueError, TypeError, LookupError, AttributeError) as error:
        raise ValueError(f"{damaged}: {error}") from error


def write_atomically(path: Any, text: str) -> None:
    """Replace a file in one step, so that a crash leaves the old one whole."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("x", encoding="utf-8") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)
