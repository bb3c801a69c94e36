"""Networks on disk, in the format that docs/format.md describes."""
