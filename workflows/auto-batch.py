"""Analyse a folder of mixed spectra as `hyperspec auto` does, and list those that need a look.

python auto-batch.py spectra/ results/ --lines expected.csv
"""

import argparse

import hyperspec
from hyperspec.auto import analyze_folder

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("folder")
parser.add_argument("output")
parser.add_argument("--lines", help="a table of expected lines")
args = parser.parse_args()

try:
    summary = analyze_folder(args.folder, args.output, lines=args.lines)
except hyperspec.HyperspecError as error:
    raise SystemExit(error) from None

for row in summary["spectra"]:
    for text in filter(None, [row["message"], *row["warnings"]]):
        print(f"{row['file']} {row['region']}".strip(), text, sep=": ")
print(*summary["warnings"], summary["counts"], sep="\n")
raise SystemExit(summary["counts"]["failed"] + summary["counts"]["undecided"] > 0)
