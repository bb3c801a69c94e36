"""Removing what killed writers have left in a series, while others may be writing there.

A killed writer looks like a slow one. So a save removes the drafts that were there when it began,
and a writer who then misses its draft starts again. That second draft is marked, and is left alone
for a day, so that a quick writer cannot hold up a slow one for ever.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from dolfinx_mlp.errors import Error, StorageError
from dolfinx_mlp.ranks.team import Team
from dolfinx_mlp.store.disk import new_token, remove
from dolfinx_mlp.store.folder import sweep
from dolfinx_mlp.store.manifest import read_manifest, token_of
from dolfinx_mlp.store.series.listing import Listing, list_series, run_file

# One random token in four billion starts so by chance.
SECOND_TRY = "00000000"
PATIENCE_SECONDS = 24 * 3600


def write_with_draft(team: Team, write: Callable[[str], None]) -> None:
    """Call `write` with a token for its draft, and again if a rival removes that. Collective."""
    token = team.broadcast(new_token())
    try:
        write(token)
    except StorageError as error:
        if not team.any(isinstance(error.__cause__, FileNotFoundError)):
            raise
        write(SECOND_TRY + token[len(SECOND_TRY) :])


def remove_leftovers(folder: Path, at_start: Listing) -> None:
    """After a save, remove the drafts that it found `at_start`, and the shards of no run."""
    if not at_start.drafts and len(at_start.shard_tokens) <= len(at_start.runs):
        return
    drafts = [folder / name for name in at_start.drafts]
    remove(draft for draft in drafts if not _is_protected(draft))
    sweep(folder, _shards_of_runs)


def _is_protected(draft: Path) -> bool:
    with suppress(OSError):
        is_recent = time.time() - draft.stat().st_mtime < PATIENCE_SECONDS
        return is_recent and token_of(draft).startswith(SECOND_TRY)
    return False


def _shards_of_runs(folder: Path) -> set[str]:
    """Their names; but none if some run cannot be read, since it may then have any shard."""
    try:
        manifests = [read_manifest(run_file(folder, run)) for run in list_series(folder).runs]
    except Error:
        return set()
    return {shard.file for manifest in manifests for shard in manifest.shards}
