"""Between what is typed into a field and the value that a recipe holds."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from typing import Any, TypeGuard

_NUMBER = r"[-+]?(?:\d+\.?\d*(?:e[-+]?\d+)?|\.\d+(?:e[-+]?\d+)?|inf)"
# A comma needs a space after it: "2,5" may be a decimal comma, and must not pass for the pair 2 and 5.
_PAIR = re.compile(rf"\(?({_NUMBER})(?:\s+to\s+|\s*,\s+)({_NUMBER})\)?", re.IGNORECASE)


def parse_value(text: str) -> Any:
    """A number, a pair written "1 to 2", or any TOML value. Other text stays text, and none gives None."""
    text = text.strip()
    if re.fullmatch(_NUMBER, text, re.IGNORECASE):
        return _number(text)
    if pair := _PAIR.fullmatch(text):
        return [_number(end) for end in pair.groups()]
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return text or None  # the step says what it expects in its place


def parse_table(text: str) -> dict[str, Any]:
    """`key = value, key = value`. Other text becomes a key, which whoever gets it then refuses by name."""
    text = text.strip()
    table = parse_value(text if text.startswith("{") else f"{{{text}}}")
    return table if isinstance(table, dict) else {text: True}


def show_value(value: Any) -> str:
    """The text that `parse_value` reads back as this value."""
    if value is None:
        return ""
    if isinstance(value, str) and parse_value(value) == value:
        return value
    if is_pair(value):
        return " to ".join(map(_inline, value))
    return _inline(value)


def is_pair(value: Any) -> TypeGuard[Sequence[float]]:
    return isinstance(value, list | tuple) and len(value) == 2 and all(map(is_number, value))


def is_number(value: Any) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _number(text: str) -> float:
    return int(text) if re.fullmatch(r"[-+]?\d{1,18}", text) else float(text)


def _inline(value: Any) -> str:
    import tomli_w

    if isinstance(value, Mapping):
        keys = (tomli_w.dumps({key: 0}).removesuffix("0\n") for key in value)
        return "{" + ", ".join(key + _inline(v) for key, v in zip(keys, value.values(), strict=True)) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return tomli_w.dumps({"": value}).removeprefix('"" = ').strip()
