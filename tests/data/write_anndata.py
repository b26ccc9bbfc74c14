"""Write anndata.zip, whose files test the readers against anndata's own writer.

anndata needs an older pandas than the tests do, so run this in an environment of its own. The
archive's comment names the version that wrote it.
"""

import shutil
import tempfile
from importlib.metadata import version
from pathlib import Path
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np
import pandas as pd
import scipy.sparse


def main():
    import anndata  # pytest imports this file too

    rng = np.random.default_rng(0)
    raw = rng.poisson(0.6, (12, 7))
    raw[4] = 0
    X = np.log1p(raw[:, :5]).astype(np.float32)
    change = rng.normal(size=X.shape) * (rng.random(X.shape) < 0.3)
    genes = pd.DataFrame(index=pd.Index([f"gene{j}" for j in range(7)], name="symbol"))

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savez(folder / "expected.npz", X=X, change=change, raw=raw)
        for layout, zarr_format in (("csr", 3), ("csc", 2)):
            sparse = getattr(scipy.sparse, f"{layout}_matrix")
            cells = anndata.AnnData(
                X=sparse(X),
                obs=pd.DataFrame(index=[f"cell{i}" for i in range(12)]),
                var=genes[:5],
                layers={"change": sparse(change)},
                obsm={"X_pca": X[:, :2]},
                obsp={"gram": sparse(X @ X.T)},
                raw={"X": sparse(raw), "var": genes},
            )
            anndata.settings.zarr_write_format = zarr_format
            cells.write_h5ad(folder / f"{layout}.h5ad", compression="gzip")
            cells.write_zarr(folder / f"{layout}.zarr")
        cells[:, ::-1].copy().write_h5ad(folder / "reversed.h5ad")
        cells.X = None
        cells.write_h5ad(folder / "without_x.h5ad")
        for store in folder.glob("*.zarr"):  # an archive of small files is mostly their names
            shutil.make_archive(str(store), "zip", store)

        with ZipFile(Path(__file__).with_name("anndata.zip"), "w", ZIP_DEFLATED) as archive:
            archive.comment = f"anndata {version('anndata')}".encode()
            for path in sorted(filter(Path.is_file, folder.iterdir())):
                archive.write(path, path.name)


if __name__ == "__main__":
    main()
