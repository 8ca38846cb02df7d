"""Patterns as in a .gitignore file at the top of the tree."""

import functools
from collections.abc import Sequence

from raidpoly.errors import RaidpolyError


class Exclusions:
    def __init__(self, patterns: Sequence[str]) -> None:
        self._matches = None
        if patterns:
            from pathspec import GitIgnoreSpec

            try:
                self._matches = GitIgnoreSpec.from_lines(patterns).match_file
            except ValueError as error:
                raise RaidpolyError(f"{error}. Write it as in a .gitignore file.") from None
        self._hides_folder = functools.lru_cache(maxsize=256)(self.hide)

    def __bool__(self) -> bool:
        return self._matches is not None

    def hide(self, path: str) -> bool:
        """A folder's path ends in a slash. As in git, nothing below an excluded one comes back."""
        if self._matches is None or not path:
            return False
        parent = path[: path.rfind("/", 0, -1) + 1]
        return self._hides_folder(parent) or self._matches(path)
