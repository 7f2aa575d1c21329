"""Run NumPy functions over labelled arrays block by block, in memory or lazily, within a memory budget.

It reads and writes no file, and imports only `errors`, `model` and `places`. Steps use only the names in this
file, and hold no graph code. Start reading at `blocks`.

- `blocks` and `tasks` map a function over whole spectra, whole frames or single points.
- `chunks` chooses the blocks from the budget in `memory`. Making whole spectra out of a stack of frames, or
  the reverse, is called a *turn*.
- `graph` marks layers of a Dask graph. A *checkpoint* is an array that needs a pass over all the data; the
  package `store` computes such arrays first.
- `progress` computes, on local threads or through `client` on a cluster, and `progress_bar` shows it.
- `lazy_warnings` warns about values once they exist, and `notes` collects the warnings of one piece of work.
"""

from hyperspec.engine.blocks import Output, map_arrays, map_frames, map_spectra, sum_blocks
from hyperspec.engine.chunks import checkpoint_for_cube, join_blocks, with_whole_axes
from hyperspec.engine.graph import checkpoint, is_lazy, take_points
from hyperspec.engine.lazy_warnings import warn_from_task, warn_if_above, warn_if_empty
from hyperspec.engine.memory import block_bytes
from hyperspec.engine.progress import compute
from hyperspec.engine.threads import single_threaded_blas

__all__ = [
    "Output",
    "block_bytes",
    "checkpoint",
    "checkpoint_for_cube",
    "compute",
    "is_lazy",
    "join_blocks",
    "map_arrays",
    "map_frames",
    "map_spectra",
    "single_threaded_blas",
    "sum_blocks",
    "take_points",
    "warn_from_task",
    "warn_if_above",
    "warn_if_empty",
    "with_whole_axes",
]
