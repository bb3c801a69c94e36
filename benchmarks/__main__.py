"""Measure speed, memory and accuracy, and print Markdown tables."""

import argparse

from benchmarks import (
    accuracy,
    bounds,
    cells,
    chart,
    conversion,
    corners,
    domain,
    evaluation,
    exports,
    parallel,
    paths,
    restart,
    startup,
    steps,
    tags,
    theory,
    thin,
    transfers,
    workflows,
)

PARTS = {
    "steps": steps.main,
    "restart": restart.main,
    "transfers": transfers.main,
    "bounds": bounds.main,
    "peers": lambda: chart.draw(evaluation.against_peers()),
    "calls": evaluation.against_itself,
    "cells": cells.main,
    "corners": corners.main,
    "thin": thin.main,
    "paths": paths.main,
    "domain": domain.main,
    "tags": tags.main,
    "forward": evaluation.unrouted,
    "conversion": conversion.main,
    "startup": startup.main,
    "parallel": parallel.main,
    "accuracy": accuracy.main,
    "watertight": theory.watertight,
    "theory": theory.main,
    "workflows": workflows.main,
    "exports": exports.main,
    "mapped-exports": exports.mapped,
    "batches": exports.batches,
    "training": exports.training,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; by default all")
parts = parser.parse_args().parts or list(PARTS)
if unknown := set(parts) - set(PARTS):
    parser.error(f"{', '.join(unknown)}: choose from {', '.join(PARTS)}")
for part in parts:
    PARTS[part]()
