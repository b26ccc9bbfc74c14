"""Spans of time, in the units that people use."""

SECONDS = {
    "microseconds": 1e-6,
    "milliseconds": 1e-3,
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3_600.0,
    "days": 86_400.0,
    "years": 365.25 * 86_400,
}
OTHERS = {"nanoseconds": 1e-9, "weeks": 7 * 86_400.0, "months": SECONDS["years"] / 12}
SHORT = {"ns": "nanoseconds", "us": "microseconds", "ms": "milliseconds", "msec": "milliseconds"}
SHORT |= dict.fromkeys(("s", "sec", "secs"), "seconds") | dict.fromkeys(("min", "mins"), "minutes")
SHORT |= dict.fromkeys(("h", "hr", "hrs"), "hours") | {"d": "days", "yr": "years", "yrs": "years"}
YEARS = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}


def seconds_in(unit: str | None) -> float | None:
    """The length of a unit of time, if it is a known one."""
    name = (unit or "").strip().lower()
    return (SECONDS | OTHERS).get(SHORT.get(name, name.removesuffix("s") + "s"))


def readable(span: float, unit: str | None, calendar: str = "") -> tuple[float, str]:
    """The unit that suits a span of so many `unit`, and first the factor that converts to it."""
    length = seconds_in(unit)
    if length is None or unit is None or length >= OTHERS["months"]:
        return 1.0, unit or "time units"
    lengths = SECONDS | {"years": YEARS.get(calendar.lower(), 365.25) * SECONDS["days"]}
    least = {"minutes": 2, "hours": 2, "days": 3, "years": 2}
    fitting = [name for name, x in lengths.items() if span * length >= least.get(name, 1) * x]
    name = fitting[-1] if fitting else "microseconds"
    return (1.0, unit) if lengths[name] == length else (length / lengths[name], name)
