"""Run one piece of a study, and encode its rows as the contents of a Parquet file.

This is the part of a study that runs on a worker. It returns bytes and writes nothing, so the workers of a cluster need
no access to the study's folder.

Each file carries some *facts* in its metadata: which study and piece it is, a checksum of its shape, its failed points,
and its warnings. A resumed study reads them back, and so reports what an unbroken one would.
"""

import json
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from opioidsim.core.model.policy import BASELINE, usual_outcomes
from opioidsim.core.parallel import Progress
from opioidsim.core.seeds import name_key
from opioidsim.core.store.manifest import column_names, fingerprint
from opioidsim.core.typing import Floats

from .blocks import FIXED_COLUMNS, Block, block_sweeper, outcome_columns, result_columns
from .pieces import Piece
from .study_file import StudyFile
from .sweepers import Outcomes, Sweeper, point_seeds

FACTS_KEY = b"opioidsim"  # in the file's metadata
MAX_EXAMPLES = 3  # so many reasons for failing are kept, and so many warnings


class PieceFile(NamedTuple):
    """The contents of a piece's file, and the facts that are in its metadata."""

    content: bytes
    facts: dict[str, Any]


def shape_of(table: pa.Table) -> str:
    """Return a checksum of what Parquet's checksums leave out: the columns, and how many rows they have."""
    return fingerprint([table.num_rows, [[field.name, str(field.type)] for field in table.schema]])[:16]


@dataclass(frozen=True)
class PieceMaker:
    """All that a worker needs to make any piece of a study. `identity` marks the files as this study's."""

    study: StudyFile
    seed: int
    identity: str
    workers: int = 1

    def __call__(self, piece: Piece, progress: Progress) -> PieceFile:
        """Run the piece, and return its file."""
        sweeper = block_sweeper(self.study, piece.block, self.workers)
        notes: list[str] = []
        sweeper.warn = notes.append
        inputs = self.study.design.columns(self.seed, piece.points)
        seeds = self._seeds(piece)
        outcomes = sweeper.run(inputs, seeds, progress, piece.replicates)
        table = self._tabulate(piece, sweeper, inputs, seeds, outcomes)

        failed = np.flatnonzero(outcomes.failed)
        facts = {
            "study": self.identity,
            "piece": piece.number,
            "failed": len(failed),
            "reasons": [[piece.points[k], outcomes.status[k]] for k in failed[:MAX_EXAMPLES]],
            "notes": notes,
            "shape": shape_of(table),
        }
        return PieceFile(self._encode(table, facts), facts)

    def _seeds(self, piece: Piece) -> np.ndarray:
        """The seed of each point.

        Coupled scenarios share their seeds, which gives them common random numbers. Engines share theirs too, but
        draw from separate families of streams anyway.
        """
        scenario = "" if self.study.coupled else piece.block.scenario
        block_seed = name_key(repr((self.seed, piece.block.population, scenario)))
        return point_seeds(block_seed, piece.points.start, len(piece.points))

    def _tabulate(
        self, piece: Piece, sweeper: Sweeper, inputs: Floats, seeds: np.ndarray, outcomes: Outcomes
    ) -> pa.Table:
        """Lay out the results with a row per point, replicate and time."""
        points, replicates, times = len(piece.points), len(piece.replicates), sweeper.times
        rows_per_point = replicates * len(times)
        names = [*self.study.design.names, *result_columns(self.study), *outcome_columns(self.study)]
        values = [
            *inputs.repeat(rows_per_point, axis=1),
            *self._results(piece.block, sweeper, outcomes, rows_per_point),
        ]
        calendar = self.study.models[BASELINE].calendar
        if calendar.known and self.study.until != "equilibrium":
            names.append("year")
            values.append(np.tile(calendar.years(times), points * replicates))
        columns = {
            **{name: pa.repeat(value, points * rows_per_point) for name, value in piece.block._asdict().items()},
            "point": np.arange(piece.points.start, piece.points.stop).repeat(rows_per_point),
            "replicate": np.tile(np.array(piece.replicates).repeat(len(times)), points),
            "time": np.tile(times, points * replicates),
            **dict(zip(column_names(names, taken=FIXED_COLUMNS), values, strict=True)),
            "status": pa.array(outcomes.status.repeat(rows_per_point)).cast(pa.string()),
            "seed": seeds.repeat(rows_per_point),
        }
        return pa.table(columns)

    def _results(self, block: Block, sweeper: Sweeper, outcomes: Outcomes, rows_per_point: int) -> list[Floats]:
        """The values of the result columns, and then of the outcome columns."""
        zero_unless_failed = np.where(outcomes.failed, math.nan, 0.0).repeat(rows_per_point)
        results, keys_of = [], sweeper.columns()
        for name in result_columns(self.study):
            if name in keys_of:
                results.append(outcomes.total(keys_of[name]).ravel())
            else:  # only another scenario has this compartment or transition
                results.append(np.full_like(zero_unless_failed, math.nan))
        transitions_of = usual_outcomes(self.study.models[block.scenario])
        for outcome in outcome_columns(self.study):
            terms = [f"flow_{name}" for name in transitions_of.get(outcome, ())]
            if outcome in sweeper.tallies:  # the model's output of that name says better what is meant
                terms = [f"output_{outcome}"]
            results.append(sum((outcomes.total(keys_of[term]).ravel() for term in terms), start=zero_unless_failed))
        return results

    def _encode(self, table: pa.Table, facts: dict[str, Any]) -> bytes:
        # Parquet's dictionary encoding pays only for the columns that have few distinct values.
        grid_inputs = column_names([axis.name for axis in self.study.design.axes], taken=FIXED_COLUMNS)
        repetitive = [*Block._fields, "time", "status", *grid_inputs]
        sink = pa.BufferOutputStream()
        table = table.replace_schema_metadata({FACTS_KEY: json.dumps(facts)})
        pq.write_table(table, sink, compression="zstd", use_dictionary=repetitive, write_page_checksum=True)
        return sink.getvalue().to_pybytes()
