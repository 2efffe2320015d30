"""Store where a resumed run began, so that it can be repeated without the run that came before it.

The table `checkpoint.parquet` has a row for each replicate, with its counts, flows and outputs at the start. The
manifest's layout names those columns, and gives the time. Agents also need to know who was who, so for them the whole
earlier run is stored too, in a folder of its own within this run's.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from opioidsim.core.results.checkpoint import Checkpoint
from opioidsim.core.results.run import Run

from .manifest import fingerprint, model_record

EARLIER_FOLDER = re.compile(r"earlier-[0-9a-f]{16}")


def earlier_folder(earlier: Run, numbers: str) -> str:
    """Name the folder of an earlier run after its content, so that saving another never changes it."""
    content = [numbers, earlier.engine, earlier.seed, dict(earlier.settings), model_record(earlier.model)]
    return f"earlier-{fingerprint(content)[:16]}"


def checkpoint_layout(checkpoint: Checkpoint) -> dict[str, Any]:
    """Give what the manifest must say, beyond the table, for the checkpoint to be rebuilt."""
    return {
        "time": checkpoint.time,
        "done": list(checkpoint.done),
        "species": len(checkpoint.counts),
        "flows": list(checkpoint.flows),
        "outputs": list(checkpoint.outputs),
    }


def checkpoint_table(checkpoint: Checkpoint, compartments: list[str]) -> pa.Table:
    """Make the table. A run's `compartments` begin with its species."""
    names = [f"count_{name}" for name in compartments[: len(checkpoint.counts)]]
    names += [f"flow_{name}" for name in checkpoint.flows]
    names += [f"output_{name}" for name in checkpoint.outputs]
    columns = [*checkpoint.counts, *checkpoint.flows.values(), *checkpoint.outputs.values()]
    return pa.table([np.arange(checkpoint.counts.shape[1]), *columns], names=["replicate", *names])


def read_checkpoint(table: pa.Table, layout: Mapping[str, Any], earlier: Run | None) -> Checkpoint:
    """Rebuild a checkpoint from its table, and from what `checkpoint_layout` gave."""
    _, *columns = (np.array(column) for column in table.columns)
    first_flow = layout["species"]
    first_output = first_flow + len(layout["flows"])
    return Checkpoint(
        time=float(layout["time"]),
        counts=np.array(columns[:first_flow], dtype=float),
        flows=dict(zip(layout["flows"], columns[first_flow:first_output], strict=True)),
        outputs=dict(zip(layout["outputs"], columns[first_output:], strict=True)),
        done=tuple(layout["done"]),
        earlier=earlier,
    )
