"""Paths and URLs."""

import pytest

from daskdual.files.urls import redact


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("at s3://key:s3cr3t@bucket/a", "at s3://***@bucket/a"),
        ("s3://key:s3/cr/3t@bucket/a", "s3://***@bucket/a"),
        ("ftp://me:p@ss@host/a", "ftp://***@host/a"),
        ("'https://host/a.nc?token=abc&sig=def' failed", "'https://host/a.nc?***' failed"),
        ("https://host:80/me@work/a", "https://host:80/me@work/a"),
        ("/data/what?.nc", "/data/what?.nc"),
    ],
)
def test_secrets_in_urls_are_hidden(text, shown):
    assert redact(text) == shown
