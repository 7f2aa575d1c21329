"""The part of the engine that is public as `hyperspec.<name>`."""

from hyperspec.engine.batch import run_many
from hyperspec.engine.blocks import Output
from hyperspec.engine.custom import map_blocks
from hyperspec.engine.learning import learned
from hyperspec.engine.recipe import Recipe, load_recipe
from hyperspec.engine.run import run
from hyperspec.engine.stages import settle
from hyperspec.engine.step import step

__all__ = ["Output", "Recipe", "learned", "load_recipe", "map_blocks", "run", "run_many", "settle", "step"]
