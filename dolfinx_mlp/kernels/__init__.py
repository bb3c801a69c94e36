"""Compiled loops: how they are built and run, and those that every folder needs."""
