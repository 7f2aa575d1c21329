"""Make a second environment with uv: `environment.py lowest|newest FOLDER [PACKAGE ...]`.

`lowest` has each core dependency at its lower bound, on the oldest supported Python of this machine.
`newest` has the newest releases, on its newest Python. The packages are what the tests need besides.
"""

import ast
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
OLDEST_PYTHON = Version(PROJECT["requires-python"].removeprefix(">="))

# Other builds than a final CPython with the GIL lack wheels.
_PROBE = """import sys, sysconfig
assert sys.implementation.name == "cpython" and sys.version_info.releaselevel == "final"
assert not sysconfig.get_config_var("Py_GIL_DISABLED")
print(sysconfig.get_python_version())"""


def pythons() -> dict[Version, Path]:
    """The supported interpreters on PATH and in pyenv, by minor version. Of several, the running one wins."""
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    # A shim only leads to one of pyenv's versions, and which one depends on the current folder.
    folders = [folder for folder in map(Path, os.get_exec_path()) if folder != pyenv / "shims"]
    folders += sorted(pyenv.glob("versions/*/bin"), reverse=True)
    paths = [p for f in folders for p in f.glob("python3*") if re.fullmatch(r"python3(\.\d+)?", p.name)]
    found: dict[Version, Path] = {}
    for path in dict.fromkeys(path.resolve() for path in [Path(sys.executable), *paths]):
        if os.access(path, os.X_OK):
            probe = subprocess.run([path, "-I", "-c", _PROBE], capture_output=True, text=True)
            if probe.returncode == 0 and (version := Version(probe.stdout)) >= OLDEST_PYTHON:
                found.setdefault(version, path)
    return found


def uv_settings() -> dict[str, str]:
    """uv reads none of pip's settings, so pass on the index and the certificates that pip uses."""
    listed = subprocess.check_output([sys.executable, "-m", "pip", "config", "list"], text=True)
    pip = dict(line.split("=", 1) for line in listed.splitlines())
    settings = {"UV_PYTHON_DOWNLOADS": "never", "UV_HTTP_TIMEOUT": "180"}
    for option, variable in (("index-url", "UV_DEFAULT_INDEX"), ("cert", "SSL_CERT_FILE")):
        for section in ("global", "install", ":env:"):
            if value := pip.get(f"{section}.{option}"):
                settings[variable] = ast.literal_eval(value)
    return settings | dict(os.environ)


def untrue_bounds(pins: str) -> list[str]:
    """The core dependencies that have no lower bound, or were resolved to a release above it."""
    resolved = dict(re.findall(r"^([\w-]+)==(\S+)", pins, re.MULTILINE))
    untrue = []
    for requirement in map(Requirement, PROJECT["dependencies"]):
        version = resolved[re.sub(r"[_.]", "-", requirement.name.lower())]
        if Version(version) not in [Version(s.version) for s in requirement.specifier if s.operator == ">="]:
            untrue.append(f"{requirement}: the lowest that installs with the others is {version}")
    return untrue


def main(kind: str, folder: str, *packages: str) -> None:
    settings = uv_settings()

    def uv(*arguments: str | Path) -> None:
        subprocess.run([sys.executable, "-m", "uv", "--quiet", *arguments], env=settings, check=True)

    version, python = {"lowest": min, "newest": max}[kind](pythons().items())
    print(f"The {kind} releases, on Python {version}", flush=True)
    uv("venv", "--clear", "--no-project", "--python", python, folder)
    target, pins = ["--python", folder, "--only-binary", ":all:"], Path(folder, "core.txt")
    resolution = "lowest-direct" if kind == "lowest" else "highest"
    # Resolved alone, so that the tools for testing can move no bound.
    uv("pip", "compile", *target, "--resolution", resolution, ROOT / "pyproject.toml", "--output-file", pins)
    # A later Python has no wheels of some old releases, and gets the lowest that it has.
    exact = kind == "lowest" and version == OLDEST_PYTHON
    if exact and (untrue := untrue_bounds(pins.read_text("utf-8"))):
        sys.exit("\n".join(["Correct these bounds in pyproject.toml:", *untrue]))
    uv("pip", "install", *target, "--requirements", pins, *packages)
    uv("pip", "install", "--python", folder, "--no-deps", "--editable", ROOT)


if __name__ == "__main__":
    main(*sys.argv[1:])
