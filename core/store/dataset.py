"""Convert a run to an xarray Dataset, for `Run.to_xarray`. xarray is an optional extra, so it is imported late."""

import json
from typing import Any

import numpy as np

from opioidsim.core.errors import SettingsError
from opioidsim.core.lowering.parts import split_name
from opioidsim.core.results.run import Run

from .manifest import column_names

_DIMENSIONS = ("replicate", "time")


def to_dataset(run: Run) -> Any:
    """Make the Dataset. Its attributes are all text and numbers, so that it can be written as netCDF."""
    try:
        import xarray
    except ImportError:
        raise SettingsError('to_xarray needs xarray. Install the extra: pip install "opioidsim[xarray]"') from None
    model = run.model
    names, variables = [], []
    labels = model.labels
    for compartment, values in run.series(groups=True).items():
        whole, groups = split_name(compartment)
        label = f"{labels.get(whole, whole)} ({', '.join(groups)})" if groups else labels.get(whole, whole)
        names.append(compartment)
        variables.append((_DIMENSIONS, values, {"long_name": label, "units": model.unit}))
    for transition, values in run.series(flows=True, groups=True).items():
        names.append(f"flow_{transition}")
        variables.append((_DIMENSIONS, values, {"long_name": f"{transition}, so far", "units": "events"}))
    for output, values in run.outputs.items():
        names.append(f"output_{output}")
        variables.append((_DIMENSIONS, values, {"long_name": f"{output}, so far"}))
    if model.has_parts:
        names = [name.replace("/", "_") for name in names]  # a group's name may have a slash, and netCDF's may not
    by_name = dict(zip(column_names(names, taken=_DIMENSIONS), variables, strict=True))

    coordinates = {"replicate": np.arange(run.replicates), "time": ("time", run.times, {"units": model.time_unit})}
    if model.calendar.known and "year" not in by_name:
        coordinates["year"] = ("time", run.years, {"long_name": "calendar year"})
    attributes = {"model": model.name, "engine": run.engine, "population": run.population}
    if run.seed is not None:
        attributes["seed"] = run.seed if run.seed < 2**63 else str(run.seed)  # netCDF's integers have 64 bits
    attributes["settings"] = json.dumps(dict(run.settings))
    return xarray.Dataset(by_name, coordinates, attributes)
