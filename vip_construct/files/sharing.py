"""Paths as they may stand in files that people pass on, with nothing of the writer's own disk."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .atomic import HIDDEN, PathLike

# The folders of a path that starts at a root, on any system.
_FOLDERS = re.compile(r"""(?<![^\s'"(=\[])(?:[A-Za-z]:)?(?:[/\\]+[^\s/\\'"]+)+[/\\]+(?=[^\s/\\])""")


def shared_path(path: Any, base: PathLike | None) -> Any:
    """An absolute path from `base`, or its last part if it lies elsewhere. All else is kept."""
    if base is None or not isinstance(path, str | os.PathLike) or not Path(path).is_absolute():
        return path
    # What is being written is named as it will be.
    path = Path(*(part for part in Path(path).parts if not part.startswith(HIDDEN)))
    for form in (path, path.resolve()):
        if form.is_relative_to(base):
            return form.relative_to(base).as_posix()
    return path.name


def shared_text(text: str, base: PathLike | None, paths: Iterable[Any]) -> str:
    """A message with `paths`, whatever lies under `base`, and any other absolute path cut short."""
    if base is None:
        return text
    given = [Path(p) for p in paths if isinstance(p, str | os.PathLike) and Path(p).is_absolute()]
    # By name first, since a path with spaces cannot be told from the words about it.
    known = {
        str(form): shared_path(path, base) for path in given for form in (path, path.resolve())
    }
    known = {f"{path.parent}{os.sep}": "" for path in given} | known
    known = {
        whole: short
        for whole, short in known.items()
        if short or not Path(whole).is_relative_to(base)
    } | {f"{base}{os.sep}": ""}
    for whole in sorted(known, key=len, reverse=True):
        if Path(whole).name:  # not the root itself
            text = text.replace(whole, known[whole])
    return _FOLDERS.sub("", text)
