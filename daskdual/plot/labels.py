"""The names and units that label a figure."""

from daskdual.dual import table_of
from daskdual.errors import InputTypeError
from daskdual.fields.field import Field, field_of
from daskdual.result import DualSVD
from daskdual.result.summary import has_change
from daskdual.waves.wave import Wave, period_text

STEPS_PER_CHANGE = 10  # a well-sampled field changes over about so many, which sets a rate's unit
SHORT_UNITS = {"degrees_north": "°N", "degrees_east": "°E"}


def with_units(name: str, units: str | None) -> str:
    """Label a quantity, as in "depth (m)". Without units the label is the name alone."""
    return f"{name} ({SHORT_UNITS.get(units, units)})" if units else name


def shortened(text: str, *, most: int) -> str:
    """Cut the middle out of a text that has more than `most` letters."""
    half = (most - 1) // 2
    return text if len(text) <= most else f"{text[:half]}…{text[-half:]}"


def rate_units(f: DualSVD, units: str | None) -> tuple[float, str | None]:
    """The factor that converts an ε part to units that suit the time step, and those units.

    `units` are those of the standard part, and so of the response to a change. If the times have
    no unit, a time derivative has none.
    """
    field = field_of(f)
    if not field or has_change(f):
        return 1.0, units
    if not field.time_unit:
        return 1.0, None
    elapsed = field.time_axis.elapsed
    time_scale = STEPS_PER_CHANGE * elapsed[-1] / len(elapsed)
    time_factor, time_unit = field.time_axis.readable_unit(time_scale)
    numerator = units or "1"
    return 1 / time_factor, f"{numerator} / {time_unit}"


def field_or_stand_in(f: DualSVD) -> Field:
    """The field of a result. A plain matrix gets a stand-in, with a point for each row."""
    return field_of(f) or Field.stand_in(f.shape[0])


def field_name(f: DualSVD, variable: str | None = None) -> str:
    """The name of a variable, by default the first, or else a word such as "the field"."""
    field = field_of(f)
    if not field:
        return "the table" if table_of(f) else "the matrix"
    return field.grid(variable).name or "the field"


def field_label(f: DualSVD, variable: str | None = None) -> str:
    """The name and the units of a variable, by default of the first."""
    return with_units(field_name(f, variable), units=field_or_stand_in(f).grid(variable).units)


def wave_title(wave: Wave) -> str:
    """Name a wave by its period, and say so if it wanders."""
    kind = "wave" if wave.steady else "wandering wave"
    return f"The {kind} of {period_text(wave, interval=False)}"


def require_result(f: object) -> None:
    """Refuse to draw what is no decomposition, and say what to do with things that are like one."""
    if not isinstance(f, DualSVD):
        raise InputTypeError(
            f"expected a DualSVD, but got a {type(f).__name__}. Of a PCA, pass its svd_. To draw "
            "what to_xarray or rotate gives, use xarray, as in ds.pattern[0].plot()"
        )
