"""All that reads what earlier releases stored, where today's code would not.

Formats 1 and 2 are called melded, since all their fields share one array. Format 3 only lacks
entries of format 4. `docs/architecture.md` lists each place that calls into this folder.
"""
