"""Measure reference intensity ratios on a known mixture, and write them into a recipe.

python xrd-phase-calibration.py xrd-phases.toml known.xy mine.toml corundum=0.31 zincite=0.35 fluorite=0.34

The first recipe names the phases and their windows or peaks. The new one is the same with measured ratios.
"""

import argparse
from pathlib import Path

import hyperspec

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("recipe")
parser.add_argument("mixture", help="its pattern, or a folder of repeats")
parser.add_argument("output", type=Path)
parser.add_argument("fractions", nargs="+", metavar="PHASE=FRACTION")
args = parser.parse_args()
if args.output.exists():
    parser.error(f"{args.output} exists. Choose another name.")
try:
    fractions = {name: float(value) for name, value in (text.rsplit("=", 1) for text in args.fractions)}
except ValueError:
    parser.error("Write each fraction like corundum=0.31.")

try:
    recipe = hyperspec.load_recipe(args.recipe)
    uses = [entry["use"] for entry in recipe.steps]
    if "quantify_phases" not in uses:
        parser.error(f"{args.recipe} has no step quantify_phases. Start from `hyperspec init xrd-phases`.")
    recipe.check()
    place = uses.index("quantify_phases")
    entry = recipe.steps[place]
    known = hyperspec.Recipe(recipe.steps[:place]).apply(hyperspec.open_dataset(args.mixture, **recipe.input))
    options = {key: value for key, value in entry.items() if key not in ("use", "internal_standard")}
    entry["phases"] = hyperspec.calibrate_phases(known, fractions=fractions, **options)
except hyperspec.HyperspecError as error:
    raise SystemExit(error) from None

args.output.write_text("# Phase fractions with measured ratios.\n" + recipe.to_toml(), encoding="utf-8")
for phase in entry["phases"]:
    print(f"{phase['name']}: RIR {phase['rir']:.3f} +/- {phase['rir_stderr']:.3f}")
