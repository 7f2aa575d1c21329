"""The `.hdr` text of STXM control software: nested `key = value;` whose lists begin with their length."""

import re
from collections import deque
from typing import Any

_TOKEN = re.compile(r'"[^"\n]*"|[{}();,=]|[^\s{}();,="]+')


def parse_header(text: str) -> dict[str, Any]:
    """Records as dicts, lists without their length, and all else as text. Damage raises `ValueError`."""
    tokens = deque([*_TOKEN.findall(text), "}"])
    try:
        return _record(tokens)
    except IndexError:
        raise ValueError("it ends in the middle of an entry") from None


def _record(tokens: deque[str]) -> dict[str, Any]:
    record = {}
    while (key := tokens.popleft()) != "}":
        if key == ";":
            continue
        while (word := tokens.popleft()) != "=":  # motor names may hold spaces
            key += f" {word}"
        record[key] = _value(tokens)
    return record


def _value(tokens: deque[str]) -> Any:
    if tokens[0] == ";":
        return ""
    token = tokens.popleft()
    if token == "{":
        return _record(tokens)
    if token == "(":
        return _list(tokens)
    while tokens[0] not in (";", ",", ")", "}"):
        token += f" {tokens.popleft()}"
    return token.strip('"')


def _list(tokens: deque[str]) -> list[Any]:
    items = []
    while tokens[0] != ")":
        if tokens[0] in (",", ";"):
            tokens.popleft()
        else:
            items.append(_value(tokens))
    tokens.popleft()
    return items[1:]
