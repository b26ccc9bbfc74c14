"""Fingerprints are stored with results, so they must stay what they are."""

import os

from daskdual.files.identity import _local_files


def test_what_is_seen_of_local_files(tmp_path):
    (tmp_path / "c/0").mkdir(parents=True)
    for name, size in (("zarr.json", 2), ("c/0/1", 3)):
        (tmp_path / name).write_bytes(bytes(size))
        os.utime(tmp_path / name, ns=(0, size * 10**9))
    for name, target in (("dangling", "gone"), ("loop", "loop"), ("linked", "c")):
        (tmp_path / name).symlink_to(target)
    assert sorted(_local_files(tmp_path)) == [
        ("c/0/1", 3, 3 * 10**9),
        ("linked/0/1", 3, 3 * 10**9),
        ("zarr.json", 2, 2 * 10**9),
    ]
    assert list(_local_files(tmp_path / "zarr.json")) == [(".", 2, 2 * 10**9)]
    assert not list(_local_files(tmp_path / "gone"))
