"""Run each notebook, and store it with its new outputs. `make notebooks` calls this."""

import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def executed(path):
    """Run a notebook in an empty directory, and return it with its outputs."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as directory:
        client = NotebookClient(
            notebook,
            timeout=200,
            coalesce_streams=True,
            record_timing=False,  # which would change every cell in every run
            resources={"metadata": {"path": directory}},
        )
        return client.execute()


if __name__ == "__main__":
    for path in sorted(Path(__file__).parent.glob("*.ipynb")):
        nbformat.write(executed(path), path)
        print(f"{path.name}: {path.stat().st_size // 1024} KiB")
