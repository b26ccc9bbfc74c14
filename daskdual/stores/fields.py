"""The field of a result, as arrays beside its factors and as a record in its stamp.

Every key is written out here, so that no renaming in `fields` can change what is stored.
docs/reference/format.md says what each one holds.
"""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from daskdual.arrays.parts import Array, Part
from daskdual.fields.field import Field, RowSample
from daskdual.fields.fingerprint import Treatment, newer_options
from daskdual.fields.grid import Grid, same_affine
from daskdual.fields.options import FieldOptions
from daskdual.fields.pool import Pool
from daskdual.fields.preprocessing.moments import RowMoments
from daskdual.fields.preprocessing.preprocessor import ConstantPoints, Preprocessor
from daskdual.fields.preprocessing.time_functions import TimeFunctions
from daskdual.fields.time_axis import TimeAxis
from daskdual.readers.variables import Coordinate
from daskdual.stores.group import Entry

# A name from a user's file becomes a directory only if it is harmless as one.
HARMLESS_NAME = re.compile(r"[A-Za-z][\w-]{0,99}", re.ASCII)
FORMAT_3_KEY = "additions"  # of all that format 2 cannot say of a field


class FieldWriter:
    """Lays a field out as `entries`, which are its arrays, and a `record` of which is which."""

    def __init__(self, field: Field, *, taken: Collection[str], row_dim: str) -> None:
        self.field = field
        self.entries: dict[str, Entry] = {}
        self._taken = taken
        self._stored_coordinates: dict[str, str] = {}  # the variables of a file share theirs
        self.record = self._record(row_dim)

    def _record(self, row_dim: str) -> dict[str, Any]:
        field = self.field
        preprocessor = field.preprocessor
        functions = preprocessor.functions
        time_dim = field.time_axis.dim
        sample_dim = field.free_name("sampled_row")
        sample = field.sample
        affine = field.grids[0].affine

        first, *others = (self._variable_record(grid) for grid in field.grids)
        record = first | {
            "others": others,
            "affine": None if affine is None else affine.tolist(),
            "elapsed": self._array("elapsed", field.time_axis.elapsed, dims=(time_dim,)),
            "fit": self._array(
                "fit", preprocessor.coefficients, dims=(row_dim, field.free_name("function"))
            ),
            "deviations": self._array(
                "deviations", preprocessor.deviations, dims=(row_dim, field.free_name("one"))
            ),
            "sampled": self._array("sampled", sample.rows if sample else None, dims=(sample_dim,)),
            "sample": self._array(
                "sample", sample.values if sample else None, dims=(sample_dim, time_dim)
            ),
            "removal": {
                "anomalies": functions.anomalies,
                "groups": functions.groups,
                "span": functions.trend_span,
                "starts": functions.run_starts,
            },
            "filled": field.filled,
            "options": Treatment.of(field)._asdict(),
        }
        if preprocessor.deviation_rates is not None:
            record["deviation_rates"] = self._array(
                "deviation_rates",
                preprocessor.deviation_rates,
                dims=(row_dim, field.free_name("one")),
            )
        moments = preprocessor.moments  # which older releases ignore, so they need no new version
        if moments and (
            moments.spreads is not preprocessor.deviations or moments.means is not None
        ):
            dims = row_dim, field.free_name("one")
            record["spreads"] = self._array("spreads", moments.spreads, dims=dims)
            record["means"] = self._array("means", moments.means, dims=dims)
        if additions := self._additions():
            record[FORMAT_3_KEY] = additions
        return record

    def _additions(self) -> dict[str, Any]:
        """What format 2 cannot say. Each key is there only if it says something."""
        field = self.field
        preprocessor = field.preprocessor
        additions: dict[str, Any] = {}
        if preprocessor.sliced:
            additions["sliced"] = True
            additions["trend_start"] = preprocessor.functions.trend_start
        if preprocessor.skips_steps:
            additions["skips_steps"] = True
        if preprocessor.factor != 1:
            additions["factor"] = preprocessor.factor
        if options := newer_options(preprocessor.options):
            additions["options"] = options
        if field.time_axis.bounds is not None:
            dims = field.time_axis.dim, field.free_name("start_and_end")
            additions["bounds"] = self._array("bounds", field.time_axis.bounds, dims=dims)
        if pool := field.time_axis.pool:
            dims = field.time_axis.dim, field.free_name("member_and_step")
            additions["pool"] = {
                "dim": pool.dim,
                "given": pool.given,
                "axis": pool.input_axis,
                "labels": list(pool.labels),
                "places": self._array("places", pool.places, dims=dims),
                "shifts": self._array("shifts", pool.shifts, dims=dims[:1]),
            }
        if constants := preprocessor.constants:
            dims = field.free_name("constant_point"), field.free_name("constant_function")
            additions["constants"] = self._array("constants", constants.points, dims=dims[:1])
            additions["constant_fit"] = self._array(
                "constant_fit", constants.coefficients, dims=dims
            )
        variables = [self._variable_additions(grid) for grid in field.grids]
        if any(variables):
            additions["variables"] = variables
        return additions

    def _variable_additions(self, grid: Grid) -> dict[str, Any]:
        has_own_affine = not same_affine(grid.affine, self.field.grids[0].affine)
        additions = {
            "attributes": dict(grid.attributes),
            "scalars": {name: dict(item) for name, item in grid.scalars.items() if item},
            "missing": self._array("missing", grid.missing, dims=grid.dims),
            "affine": np.asarray(grid.affine).tolist() if has_own_affine else None,
        }
        return {key: item for key, item in additions.items() if item}

    def _variable_record(self, grid: Grid) -> dict[str, Any]:
        time_axis = self.field.time_axis
        coordinates = {**time_axis.coordinates, **grid.coordinates}
        for name, coordinate in coordinates.items():
            if name not in self._stored_coordinates:
                entry = Entry(coordinate.values, coordinate.dims, attributes=coordinate.attributes)
                self._stored_coordinates[name] = self._add(name, entry)
        return {
            "name": grid.name,
            "units": grid.units,
            "time": time_axis.dim,
            "unit": time_axis.unit,
            "scheme": self.field.options.scheme,
            "centered": self.field.options.centered,
            "space": list(grid.dims),
            "levels": dict(grid.levels),
            "coordinates": {name: self._stored_coordinates[name] for name in coordinates},
            "valid": self._array("valid", grid.valid, dims=grid.dims),
            "weights": self._array("weights", grid.weights, dims=grid.dims),
        }

    def _array(self, name: str, data: Part | None, dims: tuple[str, ...]) -> str | None:
        """Add an array of our own, if there is one, and return the name that it gets."""
        if data is None:
            return None
        return self._add(self.field.free_name(name), Entry(data, dims))

    def _add(self, name: str, entry: Entry) -> str:
        if not HARMLESS_NAME.fullmatch(name):
            name = "coordinate"
        # Some file systems do not tell upper case from lower.
        taken = {other.lower() for other in (*self._taken, *self.entries)}
        while name.lower() in taken:
            name += "_"
        self.entries[name] = entry
        return name


def names_along_rows(record: Mapping[str, Any]) -> list[str]:
    """The arrays of a field that have a value for each row, and so are read lazily."""
    keys = "fit", "deviations", "deviation_rates", "spreads", "means"
    return [record[key] for key in keys if record.get(key)]


def read_field(
    record: Mapping[str, Any],
    arrays: Mapping[str, Coordinate],
    lazy: Callable[[str], Part],
    *,
    is_updated: bool,
) -> Field:
    """Read a field of any format. `arrays` are in memory, and `lazy` opens those along the rows."""
    # Format 1 has none of the keys that are given a default here.
    treatment = Treatment(**record.get("options", {}))
    removal = record.get("removal", {})
    additions = record.get(FORMAT_3_KEY, {})

    functions = TimeFunctions(
        anomalies=removal.get("anomalies"),
        groups=tuple(removal.get("groups", ())),
        run_starts=tuple(removal.get("starts", ())),
        trend_start=additions.get("trend_start", 0.0),
        trend_span=removal.get("span"),
    )
    options = FieldOptions(
        dt=treatment.dt,
        scheme=record["scheme"],
        center=record["centered"],
        anomalies=functions.anomalies,
        detrend=functions.trend_span is not None,
        standardize=treatment.standardize,
        gaps="interpolate" if treatment.interpolate else "error",
        max_step=treatment.max_step,
        mask_invalid=treatment.mask_invalid,
        **additions.get("options", {}),
    )
    variables = [record, *record.get("others", ())]
    affine = np.array(record["affine"]) if record.get("affine") else None
    grids = [_read_grid(variable, arrays, affine) for variable in variables]
    for number, added in enumerate(additions.get("variables", ())):
        grids[number] = replace(
            grids[number],
            attributes=added.get("attributes", {}),
            scalars=added.get("scalars", {}),
            missing=arrays[added["missing"]].values if "missing" in added else None,
            affine=np.array(added["affine"]) if "affine" in added else affine,
        )
    constants = None
    if "constants" in additions:
        constants = ConstantPoints(
            points=arrays[additions["constants"]].values,
            coefficients=arrays[additions["constant_fit"]].values,
        )
    deviations = lazy(record["deviations"]) if record.get("deviations") else None
    moments = None
    if record.get("spreads"):
        means = lazy(record["means"]) if record["means"] else None
        moments = RowMoments(spreads=lazy(record["spreads"]), means=means)
    elif (
        deviations is not None and options.centered and not (is_updated or additions.get("sliced"))
    ):
        moments = RowMoments(spreads=deviations)  # which are still the rows' own
    preprocessor = Preprocessor(
        options=options,
        grids=tuple(grids),
        moments=moments,
        constants=constants,
        functions=functions,
        coefficients=lazy(record["fit"]) if record.get("fit") else None,
        deviations=deviations,
        deviation_rates=lazy(record["deviation_rates"]) if "deviation_rates" in record else None,
        factor=additions.get("factor", 1.0),
        sliced=additions.get("sliced", False),
        skips_steps=additions.get("skips_steps", False),
    )

    elapsed = arrays[record["elapsed"]].values
    time_axis = TimeAxis(
        dim=record["time"],
        elapsed=elapsed,
        unit=record["unit"],
        coordinates={
            name: coordinate
            for variable in variables
            for name, coordinate in _read_coordinates(variable, arrays, in_time=True).items()
            # An update of format 2 left those of further variables at their old length.
            if len(coordinate.values) == len(elapsed)
        },
        bounds=arrays[additions["bounds"]].values if "bounds" in additions else None,
        breaks=tuple(treatment.breaks),
        input_axis=treatment.axis,
        next_time_offset=treatment.pending,
        pool=_read_pool(additions["pool"], arrays) if "pool" in additions else None,
    )
    sample = None
    if record.get("sample"):
        sample = RowSample(
            rows=arrays[record["sampled"]].values, values=arrays[record["sample"]].values
        )
    return Field(
        preprocessor=preprocessor,
        time_axis=time_axis,
        sample=sample,
        filled=record.get("filled", 0),
    )


def _read_pool(record: Mapping[str, Any], arrays: Mapping[str, Coordinate]) -> Pool:
    return Pool(
        dim=record["dim"],
        given=record["given"],
        input_axis=record["axis"],
        labels=tuple(record["labels"]),
        places=arrays[record["places"]].values,
        shifts=arrays[record["shifts"]].values,
    )


def _read_grid(
    variable: Mapping[str, Any], arrays: Mapping[str, Coordinate], affine: Array | None
) -> Grid:
    return Grid(
        name=variable["name"],
        units=variable["units"],
        dims=tuple(variable["space"]),
        valid=arrays[variable["valid"]].values,
        coordinates=_read_coordinates(variable, arrays, in_time=False),
        weights=arrays[variable["weights"]].values if variable["weights"] else None,
        levels=variable.get("levels", {}),
        affine=affine,
    )


def _read_coordinates(
    variable: Mapping[str, Any], arrays: Mapping[str, Coordinate], *, in_time: bool
) -> dict[str, Coordinate]:
    """Read those coordinates of a variable that lie along time, or else those that do not."""
    coordinates = {}
    for name, stored_name in variable["coordinates"].items():
        coordinate = arrays[stored_name]
        if (variable["time"] in coordinate.dims) == in_time:
            coordinates[name] = coordinate
    return coordinates
