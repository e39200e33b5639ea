"""Which globals some of the user's code uses, and which it may change, read from its bytecode."""

import dis
import functools
import inspect
import itertools
import os
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

#: A module or a class, and one of its names.
Place = tuple[Any, str]
#: Some code, and the globals that it runs in.
Source = tuple[CodeType, dict[str, Any]]

#: Values that change only when their name is bound to another.
IMMUTABLE = (type(None), int, float, complex, str, bytes, frozenset, os.PathLike, np.generic)
#: Built-ins by which code can bind a global that it does not name.
BLIND_WRITERS = frozenset({"globals", "setattr", "exec"})
#: Where code lies that is not the user's: Python's library, installed packages, and this one.
LIBRARIES = tuple(
    os.path.join(os.path.realpath(folder), "")
    for folder in (
        sysconfig.get_path("stdlib"),
        *site.getsitepackages(),
        site.getusersitepackages(),
        str(Path(__file__).parents[1]),
    )
)


@functools.cache
def _in_library(file: str) -> bool:
    return os.path.realpath(file).startswith(LIBRARIES) or "site-packages" in Path(file).parts


def users_module(name: Any) -> ModuleType | None:
    """Return the module of this `name`, if it is the script or one of the user's own."""
    if not isinstance(name, str) or (module := sys.modules.get(name)) is None:
        return None
    file = getattr(module, "__dict__", {}).get("__file__")
    return module if name == "__main__" or (file and not _in_library(file)) else None


def calling_code() -> list[Source]:
    """Return the code that is running in this thread."""
    frame, sources = inspect.currentframe(), []
    while frame:
        sources.append((frame.f_code, frame.f_globals))
        frame = frame.f_back
    return sources


def held_by(executor: Any) -> list[Any]:
    """Return what a pool holds, and any pool inside it.

    No pool has a public word of its initializer, but each must keep it to start its workers.
    """
    held = list(getattr(executor, "__dict__", {}).values())
    inner = [one for one in held if hasattr(type(one), "map")]
    return held + [value for one in inner for value in getattr(one, "__dict__", {}).values()]


class Reach:
    """The user's code that some `objects` and `sources` lead to, short of the code in `without`.

    Attributes
    ----------
    codes : set
        The code that was read.
    places : dict
        The globals and class attributes that it names, with their values.
    imports : set
        The user's modules that it imports as it runs.
    rebound : set
        The globals that it assigns after a ``global`` statement.
    assigned : set
        The names that it assigns from outside, as in ``module.name = 1``, or twice at top level.
    """

    def __init__(
        self,
        objects: Iterable[Any] = (),
        sources: Iterable[Source] = (),
        without: Iterable[CodeType] = (),
    ) -> None:
        self.codes: set[CodeType] = set()
        self.places: dict[Place, Any] = {}
        self.imports: set[str] = set()
        self.rebound: set[Place] = set()
        self.assigned: set[str] = set()
        self._without = set(without)
        #: All names in the code, and the modules and classes of which they may be attributes.
        self._names: set[str] = set()
        self._owners: list[Any] = []
        self._todo = list(objects)
        for code, namespace in sources:
            self._read(code, namespace)
        seen: dict[int, Any] = {}
        while self._todo:
            one = self._todo.pop()
            if not isinstance(one, IMMUTABLE) and id(one) not in seen:
                seen[id(one)] = one
                self._visit(one)
            if not self._todo:
                self._follow_attributes()

    @property
    def writes_blindly(self) -> bool:
        """Whether the code may assign to globals that it does not name."""
        return bool(self._names & BLIND_WRITERS)

    def may_change(self, place: Place, value: Any) -> bool:
        """Tell whether the code may assign to a `place`, or alter its `value`."""
        if place in self.rebound or place[1] in self.assigned:
            return True
        return place in self.places and not isinstance(value, IMMUTABLE)

    def _visit(self, one: Any) -> None:
        if isinstance(one, dict):
            self._todo += one.values()
        elif isinstance(one, list | tuple | set):
            self._todo += one
        elif isinstance(one, functools.partial):
            self._todo += [one.func, one.args, one.keywords]
        elif isinstance(one, MethodType):
            self._todo += [one.__func__, one.__self__]
        elif isinstance(one, staticmethod | classmethod | property):
            self._todo.append(one.fget if isinstance(one, property) else one.__func__)
        elif isinstance(one, FunctionType):
            self._read(one.__code__, one.__globals__)
            self._todo += [one.__defaults__, one.__kwdefaults__, vars(one), *_enclosed(one)]
        elif isinstance(one, ModuleType):
            if users_module(one.__name__):
                self._owners.append(one)
        elif isinstance(one, type):
            if users_module(one.__module__):
                self._owners.append(one)
                self._todo += [*vars(one).values(), *one.__bases__]
        elif callable(one) or users_module(type(one).__module__):  # A decorator's may be anyone's.
            self._todo += [type(one), getattr(one, "__dict__", None)]

    def _read(self, code: CodeType, namespace: dict[str, Any]) -> None:
        module = users_module(namespace.get("__name__"))
        if module is None or code in self.codes or code in self._without:
            return
        self.codes.add(code)
        self._names.update(code.co_names)
        defined: set[str] = set()
        for before, step in itertools.pairwise(dis.get_instructions(code)):
            name = step.argval
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and name in namespace:
                self._add((module, name), namespace[name])
            elif step.opname == "STORE_GLOBAL":
                self.rebound.add((module, name))
            elif step.opname == "STORE_ATTR" and not before.argrepr.endswith("self"):
                self.assigned.add(name)
            elif step.opname == "STORE_NAME":
                (self.assigned if name in defined else defined).add(name)
            elif step.opname == "IMPORT_NAME" and users_module(name):
                self.imports.add(name)
                self._todo.append(users_module(name))
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                self._read(constant, namespace)

    def _follow_attributes(self) -> None:
        for owner in self._owners:
            for name in self._names & vars(owner).keys():
                self._add((owner, name), vars(owner)[name])

    def _add(self, place: Place, value: Any) -> None:
        if place not in self.places:
            self.places[place] = value
            self._todo.append(value)


def _enclosed(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # The variable has no value yet.
            continue
