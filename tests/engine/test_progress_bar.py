import nbclient
import nbformat

CELLS = [
    """
import time, dask, numpy as np, xarray as xr, hyperspec

def slow(spectra):
    time.sleep(0.3)
    return spectra

ds = xr.DataArray(np.ones((2**11, 2**10)), dims=("spectrum", "q"))
lazy = hyperspec.map_blocks(slow, ds.chunk(spectrum=2**8), outputs={"signal": hyperspec.Output(("q",))})
dask.config.set(num_workers=1);
""",
    "hyperspec.save(lazy, 'long.zarr')",
    "with dask.config.set({'hyperspec.progress': False}): hyperspec.save(lazy, 'quiet.zarr')",
    "hyperspec.engine.progress._QUIET_SECONDS = 600; hyperspec.save(lazy[['signal']].head(2), 'short.zarr')",
]


def test_long_work_shows_a_bar_in_a_notebook(tmp_path, monkeypatch):
    monkeypatch.delenv("DASK_HYPERSPEC__PROGRESS")
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code) for code in CELLS])
    nbclient.NotebookClient(notebook, timeout=300, shutdown_kernel="immediate").execute(cwd=tmp_path)
    _, long, quiet, short = ("".join(output.text for output in cell.outputs) for cell in notebook.cells)
    assert "-] " in long  # it was drawn before it was full
    assert long.endswith(f"\r[{'#' * 24}] 100% writing the cube\n")
    assert quiet == short == ""
