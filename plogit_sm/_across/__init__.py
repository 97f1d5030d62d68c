"""What code that sees one partition's rows needs to know about all of them.

In memory there is one partition, and each function here is the plain operation. See `run` for how
several are served, and docs/contributing.md for the rules.
"""

from .merging import added
from .reductions import (
    anywhere,
    count,
    distinct,
    everywhere,
    first,
    highest,
    joined,
    lowest,
    mean,
    quantiles,
    ranked,
    sampled,
    total,
    union,
    varies,
)
from .run import agreed, alone, costly, current, each, leads, leave_if, partitioned

__all__ = [
    "added", "agreed", "alone", "anywhere", "costly", "count", "current", "distinct", "each",
    "everywhere", "first", "highest", "joined", "leads", "leave_if", "lowest", "mean",
    "partitioned", "quantiles", "ranked", "sampled", "total", "union", "varies",
]  # fmt: skip
