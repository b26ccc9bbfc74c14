"""The passes that a demand takes in a layout, with the bytes and the tasks of each."""

import math
from collections.abc import Sequence
from dataclasses import replace

from daskdual.arrays.boxes import longest, spans
from daskdual.planning.plan import IF_NEEDED, Demand, Layout, Pass
from daskdual.sources.source import Source


def list_passes(
    parts: Sequence[Source], demand: Demand, layout: Layout, copied: bool
) -> tuple[Pass, ...]:
    """All the passes that may run, in order. After the first, A_s may be read from a copy."""
    whole = math.prod(parts[0].shape) * parts[0].dtype.itemsize
    again = [math.ceil(part.grain(0) / longest(layout.panels)) for part in parts]
    panels, once = len(layout.panels) - 1, layout.reads == 1
    merges, level = 0, panels
    while level > 1:
        level = math.ceil(level / layout.fan_in)
        merges += level
    first = spans(layout.panels[:2])[0]
    tiles = [
        panels * (len(part.cut(0, rows, first)) - 1) * (len(part.cut(1, columns)) - 1)
        for part, (rows, columns) in zip(parts, layout.tiles, strict=True)
    ]
    swept = (0, 1) if demand.dual else (0,)
    passes: list[Pass] = []

    def add(name: str, read: Sequence[int], tasks: int) -> None:
        names = [
            "the copy of A_s"
            if parts[part].copied or (copied and passes and not part)
            else ("A_s", "A_i")[part]
            for part in read
        ]
        times = (1 if "copy" in name else again[j] for name, j in zip(names, read, strict=True))
        passes.append(Pass(name, tuple(dict.fromkeys(names)), whole * sum(times), tasks))

    def sweep(name: str, keep: bool, note: str = "") -> None:
        each = 3 if keep else 1  # a Q that is kept parts from its summary
        if once:
            add(name + note, swept, each * (panels + merges))
            return
        reading = sum(tiles[part] + panels * (layout.lanes - 1) for part in swept)
        add(name + note, swept, reading + 4 * panels)
        add(f"{name}, second read{note}", swept, reading + panels + each * merges)

    def products(name: str, part: int, kept: int) -> None:
        add(name, (part,), (panels if once else tiles[part]) + kept * (panels + merges) + merges)

    if not demand.sweeps:
        add("compare", swept, tiles[0] + panels + merges)
        return tuple(passes)
    if layout.turned:
        adjoints, alone = [part.adjoint() for part in parts], replace(demand, derivative_sweeps=0)
        passes += list_passes(adjoints, alone, layout.turned, copied)[:-1]
        if not demand.converging:
            products("last projection", 0, kept=0)
    elif demand.converging and demand.sweeps > 1:
        if layout.gram:
            products("Gram matrix", 0, kept=0)
        else:
            sweep("sketch", keep=False)
        for _ in range(demand.sweeps - 2):
            sweep("sweep", False, IF_NEEDED)
        sweep("last sweep", keep=True)
    else:
        for j in range(demand.sweeps):
            name = f"power iteration {j}" if j else "sketch" if demand.sketched else "TSQR"
            sweep(name, keep=j == demand.sweeps - 1)
    if not demand.dual:
        products("lift", 1, kept=3)
    if demand.derivative_sweeps:
        products("derivative, short side", 0, kept=0)
        for _ in range(demand.derivative_sweeps):
            sweep("derivative, sweep", False, IF_NEEDED)
        products("derivative, long side", 0, kept=2)
    return tuple(passes)
