"""What a function's bytecode shows that it uses. Its source may be missing, or newer than what runs."""

import dis
import os
import re
import types
from collections.abc import Iterator
from typing import Any

_READS = re.compile(
    r"(open|load|read)(_\w+)?|readlines?|loadtxt|loadmat|genfromtxt|fromfile|memmap|imread|File"
)
_WRITES = re.compile(r"(save|write|dump)\w*|tofile|to_(csv|netcdf|zarr|json|pickle)")
_WRITING_MODE = re.compile(r"[wax][bt+]{0,2}")
_HIDES_INPUTS = re.compile(r"eval|exec|globals|__import__|import_module|environ|getenv|input|urlopen")
_LOOKS_UP = ("LOAD_GLOBAL", "LOAD_ATTR", "LOAD_METHOD")
_PLAIN_LOADS = ("LOAD_CONST", "LOAD_SMALL_INT", "LOAD_GLOBAL", "LOAD_FAST", "LOAD_FAST_BORROW", "LOAD_DEREF")
_BOOKKEEPING = ("EXTENDED_ARG", "KW_NAMES", "PUSH_NULL")


class Bytecode:
    """That of a function, and of all functions that are defined in it."""

    def __init__(self, function: types.FunctionType) -> None:
        self._function = function
        self._steps = [step for step in _instructions(function.__code__) if step.opname not in _BOOKKEEPING]
        self.words = frozenset(step.argval for step in self._steps if isinstance(step.argval, str))
        """Every name and text in it."""

    def global_names(self) -> list[str]:
        return self._arguments_of("LOAD_GLOBAL", "LOAD_NAME")

    def imports(self) -> Iterator[tuple[str, tuple[str, ...]]]:
        """Each module, with dots in front if it is relative, and the names that are taken from it."""
        for index, step in enumerate(self._steps):
            if step.opname == "IMPORT_NAME":
                level, members = (earlier.argval for earlier in self._steps[index - 2 : index])
                yield "." * level + step.argval, members or ()

    def hidden_inputs(self) -> list[str]:
        """The names by which it may get values that no examination can see."""
        return list(filter(_HIDES_INPUTS.fullmatch, self._arguments_of(*_LOOKS_UP, "IMPORT_FROM")))

    def writes_files(self) -> bool:
        has_mode = "open" in self.words and any(map(_WRITING_MODE.fullmatch, self.words))
        return has_mode or any(map(_WRITES.fullmatch, self._arguments_of(*_LOOKS_UP)))

    def reads(self, trust_arguments: bool) -> list[bool]:
        """For each place where it reads a file, whether the file's name stands ready before the call.

        An argument does only with `trust_arguments`, since another function might have put it together.
        """
        found = []
        for index, step in enumerate(self._steps):
            if step.opname in _LOOKS_UP and _READS.fullmatch(step.argval):
                arguments = self._plain_arguments(index)
                if arguments is None:
                    found.append(False)
                elif arguments or step.argval != "load":  # `ds.load()` opens nothing
                    path = arguments[0] if arguments else self._steps[index - 1]  # as in `path.read_text()`
                    found.append(self._names_a_file(path, trust_arguments))
        return found

    def _plain_arguments(self, index: int) -> list[dis.Instruction] | None:
        """The arguments with which this name is called, if each is a constant or a variable."""
        end = next(i for i in range(index + 1, len(self._steps)) if self._steps[i].opname not in _PLAIN_LOADS)
        call, arguments = self._steps[end], self._steps[index + 1 : end]
        if call.opname == "CALL_KW":  # the names of the keywords come last
            arguments = arguments[:-1]
        is_call = call.opname in ("PRECALL", "CALL", "CALL_KW")
        return arguments if is_call and call.arg == len(arguments) else None

    def _names_a_file(self, step: dis.Instruction, trust_arguments: bool) -> bool:
        function, code = self._function, self._function.__code__
        if step.opname not in _PLAIN_LOADS:
            return False
        value: Any = step.argval
        if step.opname == "LOAD_GLOBAL":
            value = function.__globals__.get(value)
        elif step.opname not in ("LOAD_CONST", "LOAD_SMALL_INT"):
            if self._is_assigned(value):
                return False
            if value not in code.co_freevars:
                return (
                    trust_arguments and value in code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
                )
            value = (function.__closure__ or ())[code.co_freevars.index(value)].cell_contents
        return isinstance(value, str | os.PathLike) and os.path.isfile(os.path.expanduser(value))

    def _is_assigned(self, name: str) -> bool:
        stores = (step.argval for step in self._steps if step.opname.startswith("STORE_"))
        return any(name in (stored if isinstance(stored, tuple) else (stored,)) for stored in stores)

    def _arguments_of(self, *operations: str) -> list[str]:
        return sorted({step.argval for step in self._steps if step.opname in operations})


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)
