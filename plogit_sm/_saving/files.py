"""Writes a pickle whole or not at all, so that a failed save leaves any earlier file as it was.

The pickle goes to a draft in the same folder, which then takes the file's place in one step.
"""

import os
import pickle
import shutil
import stat
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._messages.checks import warn

# Tells `os.chown` to leave the owner, or the group, as it is.
_UNCHANGED_ID = -1


def write_pickle(value: object, target: Any) -> None:
    """Pickle ``value`` to a path, or to an open binary file."""
    if hasattr(target, "write"):
        target.write(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
        return
    path = Path(os.path.realpath(os.fsdecode(target)))
    if path.exists() and not path.is_file():
        # A pipe or a device must be written to, not replaced.
        path.write_bytes(pickle.dumps(value, pickle.HIGHEST_PROTOCOL))
        return
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {target}: its folder does not exist.")
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"Cannot save to {target}: the file is read-only.")
    try:
        _write_through_draft(path, value)
    except OSError as error:
        if error.errno is None:
            raise
        # The error would name the draft, which the user has never heard of.
        reason = f"Cannot write in the folder {path.parent} ({error.strerror}). Save elsewhere"
        raise type(error)(error.errno, reason, os.fsdecode(target)) from None


def _write_through_draft(path: Path, value: object) -> None:
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            if path.exists():
                _copy_access(path, draft)
            pickle.dump(value, file, pickle.HIGHEST_PROTOCOL)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def _copy_access(path: Path, draft: Path) -> None:
    """Let the same people read the new file as could read the old, and no others."""
    old = path.stat()
    if hasattr(os, "chown"):
        # Anyone may choose among their own groups, but only root may choose the owner.
        with suppress(OSError):
            os.chown(draft, _UNCHANGED_ID, old.st_gid)
        with suppress(OSError):
            os.chown(draft, old.st_uid, _UNCHANGED_ID)
    shutil.copystat(path, draft)
    if draft.stat().st_gid != old.st_gid:
        draft.chmod(stat.S_IMODE(old.st_mode) & ~stat.S_IRWXG)
        warn(
            f"{path} belonged to a group that you are not in. The new file gives no group access; "
            "have its group set again with chgrp, and its mode with chmod.",
            UserWarning,
        )
