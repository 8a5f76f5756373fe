"""Reference answers on disk, under a digest of the question."""

import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

_DEFAULT_FOLDER = Path(__file__).resolve().parents[2] / "results/references"


def cached(question: str, compute: Callable[[], Any]) -> Any:
    """What `compute` returns, as JSON gives it back. FPE_REFERENCE_CACHE names another folder than the default."""
    folder = Path(os.environ.get("FPE_REFERENCE_CACHE") or _DEFAULT_FOLDER)
    path = folder / f"{hashlib.sha256(question.encode()).hexdigest()[:24]}.json"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        unfinished = path.with_suffix(f".{os.getpid()}.part")
        unfinished.write_text(json.dumps(compute()))
        unfinished.replace(path)
    return json.loads(path.read_text())
