"""Print results for other programs to read, and write files whole or not at all."""

import json
import math
import secrets
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd


def print_json(result: dict[str, Any]) -> None:
    """Print strict JSON. A frame maps its row labels to its rows; NaN and infinities are null."""
    print(json.dumps(_plain(result), indent=2, allow_nan=False))


def write_whole(path: Path, content: bytes) -> None:
    """Write beside the file and then rename, so that a failure leaves what was there before."""
    target = path.resolve()  # a link keeps pointing at the file
    draft = target.with_name(f".coxjax-{secrets.token_hex(8)}")
    try:
        with draft.open("xb") as file:
            try:
                file.write(content)
                file.close()
                if target.exists():
                    draft.chmod(target.stat().st_mode)
                draft.replace(target)
            finally:
                draft.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(f"Cannot write {str(path)!r}: {error.strerror}.") from None


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("index")
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
