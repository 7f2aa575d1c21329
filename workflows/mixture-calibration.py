"""Calibrate CLS and PLS on mixtures of known composition, and compare the two.

python mixture-calibration.py mixtures/ fractions.csv references/ solvents --window 400 1600

It writes solvents-cls.nc for the recipes `mixture` and `serds`, solvents-pls.nc for `mixture-pls`, and
solvents-report.nc. fractions.csv has a column `file` and a column for each compound. references/ has a file
for each compound, with its name.
"""

import argparse

import hyperspec

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("mixtures")
parser.add_argument("fractions")
parser.add_argument("references")
parser.add_argument("name", help="how the names of the results begin")
parser.add_argument("--window", nargs=2, type=float, help="the range of the axis to use")
parser.add_argument("--nuisance", help="spectra to take out, such as a solvent's")
parser.add_argument("--test", nargs=2, metavar=("MIXTURES", "FRACTIONS"), help="other mixtures to report on")
parser.add_argument("--serds", action="store_true", help="all spectra have the dimension `excitation`")
parser.add_argument("--overwrite", action="store_true")
args = parser.parse_args()


def prepared(path):
    ds = hyperspec.open_dataset(path)
    ds = ds.hs.trim(args.window) if args.window else ds
    return ds.hs.serds() if args.serds else ds


try:
    mixtures = prepared(args.mixtures)
    references = prepared(args.references) if args.serds else args.references
    nuisance = prepared(args.nuisance) if args.serds and args.nuisance else args.nuisance
    models = {
        "cls": hyperspec.calibrate_mixture(mixtures, references, args.fractions, nuisance=nuisance),
        "pls": hyperspec.calibrate_pls(mixtures, args.fractions, nuisance=nuisance),
    }
    test, known = (prepared(args.test[0]), args.test[1]) if args.test else (mixtures, args.fractions)
    report = hyperspec.compare_mixture_models(test, known, models)
    for kind, result in {**models, "report": report}.items():
        hyperspec.save(result, f"{args.name}-{kind}.nc", overwrite=args.overwrite)
except hyperspec.HyperspecError as error:
    raise SystemExit(error) from None

print(models["cls"][["k", "k_stderr", "lower_limit", "upper_limit"]].to_pandas().round(4), end="\n\n")
print(
    "On the test mixtures:" if args.test else "On the calibration mixtures, which flatters both (see --test):"
)
print(
    report[["mean_absolute_deviation", "rmse", "false_presence", "repeatability_within"]].to_pandas().round(4)
)
