"""What a result says about the travelling waves in its field."""

from daskdual.waves.finding import find_waves
from daskdual.waves.wave import Wave

__all__ = ["Wave", "find_waves"]
