"""Writes a file whole or not at all."""

import os
import pickle
import shutil
import uuid
from pathlib import Path
from typing import Any


def write_pickle(value: object, target: Any) -> None:
    if hasattr(target, "write"):
        target.write(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
        return
    path = Path(os.path.realpath(os.fsdecode(target)))
    if path.exists() and not path.is_file():
        path.write_bytes(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
        return
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {target}: its folder does not exist.")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"Cannot save to {target}: the file is read-only.")
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
