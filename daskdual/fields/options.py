"""The options of a field, listed once.

The command's flags, a job's fingerprint and a result's record all derive from `FieldOptions`.
The command imports this module for its --help, so it must import nothing that is slow.
"""

import datetime
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

from daskdual.errors import InputError

Scheme: TypeAlias = Literal["central", "forward"]
Gaps: TypeAlias = Literal["error", "interpolate"]
Infinitesimal: TypeAlias = Literal["time", "change"] | None  # what A_i stands for

ANOMALY_GROUPS = ("season", "month", "dayofyear", "hour", "year", "run")
MATRIX_FLAGS = ("variable", "mask_invalid")  # the flags of a field that serve a matrix as well
CENTERING_FLAGS = ("center", "standardize", "gaps")  # without --time, they treat each column
STEPS_AHEAD = 2  # that the forward stencil reads after the step whose derivative it gives


class Flag(NamedTuple):
    """How the command takes an option: the type of its value, and what --help says of it."""

    type: Any
    help: str
    metavar: str | None = None


def _option(default: Any, flag: Flag) -> Any:
    return field(default=default, metadata={"flag": flag})


@dataclass(frozen=True, kw_only=True, eq=False)
class FieldOptions:
    """What the user has chosen for a field. `from_timeseries` documents each option."""

    variable: str | Sequence[str | None] | None = _option(
        None,
        Flag(
            str | None,
            "The variable to read. Two names, as in K,dK, are A_s and A_i. With --time, "
            "several names are fields to decompose together.",
            "NAME",
        ),
    )
    time: Any = _option(
        None,
        Flag(
            str | None,
            "Take the input as a field, with this dimension or axis as time. A pair, as in "
            "member,time, pools the members of an ensemble. The options below need this one.",
            "DIM_OR_AXIS",
        ),
    )
    dt: float | None = _option(
        None,
        Flag(float | None, "The length of a time step. [default: from the file, else 1]", "STEP"),
    )
    scheme: Scheme = _option(
        "central", Flag(Scheme, "The differences that give the time derivative.")
    )
    center: bool = _option(
        False,
        Flag(
            bool,
            "Subtract each column's mean, for a PCA. With --time, subtract each point's mean "
            "over time.",
        ),
    )
    weights: Any = _option(
        None,
        Flag(
            str | None,
            "Weigh each point by this variable or file of cell areas. `coslat` takes the "
            "cosine of the latitude.",
            "NAME_OR_PATH",
        ),
    )
    anomalies: str | None = _option(
        None,
        Flag(
            str | None,
            "Subtract the mean of each season, month, dayofyear, hour, year or run.",
            "GROUP",
        ),
    )
    detrend: bool = _option(False, Flag(bool, "Subtract each point's linear trend."))
    standardize: bool = _option(
        False,
        Flag(
            bool,
            "Centre each column, and divide it by its standard deviation. With --time, divide "
            "each point by its own.",
        ),
    )
    gaps: Gaps = _option(
        "error",
        Flag(
            Literal[Gaps, "mean"],
            "What to do about missing values: interpolate those of a field in time, or give "
            "those of a centred matrix their column's mean.",
        ),
    )
    mask: Any = _option(
        None,
        Flag(
            str | None, "Keep only the points where this variable or file is not 0.", "NAME_OR_PATH"
        ),
    )
    max_step: Any = _option(
        None,
        Flag(
            float | None,
            "Treat a longer step as a break in the record, such as missing days. In the file's "
            "unit of time.",
            "STEP",
        ),
    )
    mask_invalid: bool = _option(
        False, Flag(bool, "Treat values outside the file's valid range as missing.")
    )
    # It has no flag of its own: --ordinary and --infinitesimal, which also serve a matrix, set it.
    infinitesimal: Infinitesimal = "time"
    members: int | str | None = None  # the first of a pair that is given as `time`

    def __post_init__(self) -> None:
        if isinstance(self.time, tuple | list):
            pair = [int(each) if isinstance(each, numbers.Integral) else each for each in self.time]
            if len(pair) != 2 or not all(
                isinstance(each, int | str) and each != "" for each in pair
            ):
                raise InputError(
                    "time must be one axis, or that of an ensemble's members and then that of "
                    f"time, but is {self.time!r}"
                )
            object.__setattr__(self, "members", pair[0])
            object.__setattr__(self, "time", pair[1])
        elif getattr(self.time, "ndim", 0):
            raise InputError(
                "time names or numbers an axis, but is an array: pass a change to the field as "
                "infinitesimal=, and make any times a coordinate of the field"
            )
        self._check()
        # A result stores the options as JSON, which takes only Python's own types.
        for name, default in self.defaults().items():
            if isinstance(default, bool):
                object.__setattr__(self, name, bool(getattr(self, name)))
        if self.dt is not None:
            object.__setattr__(self, "dt", float(self.dt))

    def _check(self) -> None:
        if self.scheme not in get_args(Scheme):
            raise InputError(f"scheme must be 'central' or 'forward', but is {self.scheme!r}")
        if self.scheme != "central" and self.infinitesimal != "time":
            raise InputError(
                "scheme chooses the differences of a time derivative, and this field has none: "
                "leave it out"
            )
        if self.scheme != "central" and self.members is not None:
            raise InputError("pooled members need the central scheme: leave out scheme")
        if self.gaps not in (None, *get_args(Gaps)):
            raise InputError(
                f"gaps must be 'error' or 'interpolate' for a field, but is {self.gaps!r}"
            )
        if self.anomalies not in (None, *ANOMALY_GROUPS):
            choices = ", ".join(map(repr, ANOMALY_GROUPS))
            raise InputError(f"anomalies must be one of {choices}, but is {self.anomalies!r}")
        names = self.variable_names
        if not names or len(set(names)) != len(names):
            raise InputError(
                f"variable must name each of one or more once, but is {self.variable!r}"
            )
        if self.dt is not None and not (_is_positive(self.dt) and self.dt < math.inf):
            raise InputError(f"dt must be a positive number, but is {self.dt!r}")
        if not (self.max_step is None or is_duration(self.max_step) or _is_positive(self.max_step)):
            raise InputError(
                f"max_step must be a positive number or a duration, but is {self.max_step!r}"
            )

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        """The default of each option that has a flag, by its name."""
        return {option.name: option.default for option in fields(cls) if option.metadata}

    @classmethod
    def flags(cls) -> dict[str, Flag]:
        """The flag of each option, by the option's name."""
        return {option.name: option.metadata["flag"] for option in fields(cls) if option.metadata}

    @classmethod
    def from_flags(
        cls, values: Mapping[str, Any], infinitesimal: Infinitesimal = "time"
    ) -> "FieldOptions":
        """Read the options as the command takes them: "u,v" is two names, and "0" an axis."""
        options = dict(values)
        options["variable"] = values["variable"].split(",") if values["variable"] else None
        if values["time"]:
            axes = [
                int(axis) if axis.removeprefix("-").isdecimal() else axis
                for axis in values["time"].split(",")
            ]
            options["time"] = axes if len(axes) > 1 else axes[0]
        return cls(**options, infinitesimal=infinitesimal)

    def resolved(self, max_step: float | None) -> "FieldOptions":
        """The options that a field keeps once it is open, with `max_step` in its unit of time.

        `variable`, `time`, `weights` and `mask` are left out, as they may name parts of the input.
        The field's grids and its time axis hold what they stood for.
        """
        return replace(
            self, variable=None, time=None, members=None, weights=None, mask=None, max_step=max_step
        )

    @property
    def variable_names(self) -> list[str | None]:
        """The variables to read. None stands for the only one that the input has."""
        if self.variable is None or isinstance(self.variable, str):
            return [self.variable]
        return list(self.variable)

    @property
    def centered(self) -> bool:
        """Whether anything is taken off the points. Anomalies and trends include the mean."""
        return self.center or self.detrend or self.anomalies is not None

    @property
    def fills_gaps(self) -> bool:
        """Whether values that are missing at some times are interpolated."""
        return self.gaps == "interpolate"

    @property
    def needs_times(self) -> bool:
        """Whether it matters how far apart the steps are. If not, they are only samples."""
        by_distance = self.detrend or self.fills_gaps or self.max_step is not None
        return self.infinitesimal == "time" or by_distance

    @property
    def steps_without_column(self) -> int:
        """How many steps at the end only the derivative reads, so that A has no column for them."""
        return STEPS_AHEAD if self.scheme == "forward" else 0


def is_duration(value: Any) -> bool:
    """Whether a value is a timedelta of Python's, of pandas' or of NumPy's."""
    return isinstance(value, datetime.timedelta) or type(value).__name__ == "timedelta64"


def _is_positive(value: Any) -> bool:
    # NumPy's timedelta counts as a real number.
    return isinstance(value, numbers.Real) and not is_duration(value) and float(value) > 0
