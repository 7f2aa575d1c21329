"""The recipes and scripts that ship with hyperspec."""

from pathlib import Path

from hyperspec.errors import require, suggest


def shipped() -> dict[str, Path]:
    """Each shipped file by its name. A recipe's name has no suffix."""
    package = Path(__file__).parents[1]
    # A wheel carries the folder inside the package, and a checkout has it beside the package.
    folder = package / "workflows" if (package / "workflows").is_dir() else package.parent / "workflows"
    return {path.name.removesuffix(".toml"): path for path in sorted(folder.iterdir()) if path.is_file()}


def shipped_file(name: str) -> Path:
    files, name = shipped(), name.removesuffix(".toml")
    require(name in files, f"There is no shipped workflow {name!r}. {suggest(name, files)}")
    return files[name]


def description(path: Path) -> str:
    """The first line of a shipped file's opening comment or docstring."""
    lines = path.read_text(encoding="utf-8").splitlines()
    return next((line.strip('#" ') for line in lines if not line.startswith("#!")), "")
