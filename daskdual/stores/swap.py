"""Replace one store by another, so that one of them can be opened at every moment."""

import ctypes
import errno
import json
import os
import sys
from pathlib import Path

from daskdual.files.location import Location, each
from daskdual.stores.stamp import KEY, whole_store, work_directory


def swap(stage: Location, target: Location) -> None:
    """Move the store at `stage` to `target`. What was there may be left at `stage`."""
    if stage.is_local:
        _rename(Path(stage.url), Path(target.url))
        return
    # Object stores cannot rename. While the objects are copied, the root points at the stage.
    root = {"zarr_format": 3, "node_type": "group", "attributes": {KEY: {"successor": stage.name}}}
    target.fs.pipe_file((target / "zarr.json").path, json.dumps(root).encode())
    _copy(stage, target)


def finish_swap(target: Location) -> None:
    """Complete or undo a swap that was cut short."""
    source = whole_store(target)
    if source != target and target.is_local:
        Path(source.url).rename(target.url)
    elif source != target:
        _copy(source, target)
    (work_directory(target) / "replaced").remove()


def _copy(stage: Location, target: Location) -> None:
    fs, root = stage.fs, "/zarr.json"

    def batches(place: Location) -> tuple[list[str], list[str]]:
        names = list(place.contents())
        metadata = [name for name in names if name.endswith(root) and name != root]
        return [name for name in names if not name.endswith(root)], metadata

    # Other readers see an array only while all of its chunks are there.
    for names in filter(None, batches(target)[::-1]):
        each(fs.rm_file, [target.path + name for name in names])
    for names in filter(None, (*batches(stage), [root])):
        each(fs.cp_file, *([place.path + name for name in names] for place in (stage, target)))


def _rename(stage: Path, target: Path) -> None:
    for path in (*stage.rglob("*"), stage):  # or a power cut could leave a whole store's shell
        _sync(path)
    if not target.exists():
        stage.rename(target)
    elif not _exchange(stage, target):
        replaced = target.rename(stage.with_name("replaced"))
        stage.rename(target)
        replaced.rename(stage)
    _sync(target.parent)


def _sync(path: Path) -> None:
    if sys.platform != "win32":
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno != errno.EINVAL:  # this file system cannot sync a directory
                raise
        finally:
            os.close(descriptor)


def _exchange(a: Path, b: Path) -> bool:
    """Swap two directories in one step, where the system can."""
    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    here, exchange = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
    return renameat2 is not None and renameat2(here, bytes(a), here, bytes(b), exchange) == 0
