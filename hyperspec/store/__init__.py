"""Results on disk or in object storage: writing them safely, resuming after a kill, and opening them.

It imports `engine` and the modules below it, and knows nothing of file formats, steps or recipes. Steps use
only the names in this file. Start reading at `destination`.

How a result is written
-----------------------
1. **Claim** (`destination`, `output`, `claims`). The output's name is checked against the inputs and against
   an older result. Then a lock and a lease keep other runs out of the *workspace*:
   the hidden folder `.<name>.partial` beside the output.
2. **Recognise** (`identity`, `users_code`, `workspace`). A *job* is a digest of the settings, the input files
   and the code. What an earlier attempt at the same job left in the workspace is taken over, if its
   `checksums` hold. All else there is deleted.
3. **Write in passes** (`writing`, `stages`, `scratch`). Some results, such as the drift of a stack, need all
   the data before any block of the cube can be finished. Steps mark them as *checkpoints* in the Dask graph.
   Each *pass* is one trip over the data, and writes the checkpoints that are due to a scratch store. The last
   passes write the results. Memory therefore holds a few blocks, never the cube.
4. **Record** (`parts`, `learning`). A *part* is an array that is written block by block, with an empty file
   as the record of each finished block. A resumed run computes only the blocks that have no record. Before a
   task writes, it looks for its attempt's *permit* file, so the workers of a killed run do no harm.
5. **Publish** (`seal`, `flushing`, `publishing`). The input is checked again, and the store's root file is
   written last, with a *seal*. All is flushed to the disk, and one rename gives the result its name. The
   workspace is deleted. After a failure it stays, if it holds finished blocks.
"""

from hyperspec.store.learning import learned, scratch_for_passes
from hyperspec.store.opening import is_whole_store
from hyperspec.store.stages import settle
from hyperspec.store.users_code import foreign_steps

__all__ = ["foreign_steps", "is_whole_store", "learned", "scratch_for_passes", "settle"]
