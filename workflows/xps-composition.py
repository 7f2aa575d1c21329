"""Atomic percent across the regions of an XPS file, over Shirley backgrounds.

python xps-composition.py sample.vms "C 1s=0.296" "O 1s=0.711" --reference "C 1s=284.8" -o sample.csv

Give your own instrument's sensitivity factor for every region that is not a survey or ignored.
"""

import argparse

import hyperspec


def named_number(text):
    name, value = text.rsplit("=", 1)
    return name, float(value)


def named_window(text):
    name, limits = text.rsplit("=", 1)
    return name, [float(limit) for limit in limits.split(":")]


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("file")
parser.add_argument("factors", nargs="+", type=named_number, metavar="REGION=FACTOR")
parser.add_argument(
    "--reference", type=named_number, metavar="REGION=EV", help="correct charging by this line"
)
limits = parser.add_mutually_exclusive_group()
limits.add_argument("--window", action="append", default=[], type=named_window, metavar="REGION=FROM:TO")
limits.add_argument("--auto-windows", action="store_true", help="end each background at the lowest level")
parser.add_argument("--ignore", action="append", default=[], metavar="REGION")
parser.add_argument("-o", "--output", help="a .csv, .json or .nc file")
parser.add_argument("--overwrite", action="store_true")
args = parser.parse_args()

try:
    regions = hyperspec.open_datatree(args.file)
    if args.reference:
        regions = hyperspec.reference_regions(regions, *args.reference)
    windows = "auto" if args.auto_windows else dict(args.window)
    result = hyperspec.quantify_xps(regions, dict(args.factors), windows=windows, ignore=args.ignore)
    if args.output:
        hyperspec.save(result, args.output, overwrite=args.overwrite)
except hyperspec.HyperspecError as error:
    raise SystemExit(error) from None

print(result[["atomic_percent", "atomic_percent_stderr", "line_detected"]].to_dataframe().round(2))
