"""Giving a worker the caller's values of the globals that a likelihood uses.

A module travels by name, so a worker has its own copy, which knows nothing of what the caller has
changed since. Yet a worker's value may differ on purpose, as a scratch folder or a rank does. So
the caller makes an `Offer` of each value, and a worker takes it if the change was the caller's.
"""

import ast
import contextlib
import functools
import hashlib
import inspect
import os
import random
import sys
import types
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from pymc_smtm.evaluation.reach import Place, Reach

#: A module's value of more bytes than this is compared but not sent. Such data are put in a module
#: so that each worker loads its own, or shares the caller's memory.
LARGEST = 2**24
#: Workers that were all given one stream of random numbers would repeat each other.
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
#: Stands for a value that a name lacks, or that is not known. It survives pickling.
ABSENT = Ellipsis
#: The path of the script's own globals.
SCRIPT = ("__main__",)

#: The places at which this process, as a worker, holds a value of the caller's.
_taken: set[tuple[str, ...]] = set()


@dataclass(frozen=True)
class Offer:
    """The caller's value of a global or class attribute, and the signs of who changed it."""

    #: The module's name and those of any classes within it, and that owner's address in the caller.
    path: tuple[str, ...]
    address: int
    name: str
    #: The value unless it is too large, and its digest.
    value: Any
    digest: bytes
    #: The literal that the module's source gives it, and whether the caller's value is still that.
    default: Any
    pristine: bool
    #: Whether the caller's program assigns it, and whether that has any way to change it.
    assigned: bool
    changeable: bool

    def settle(self) -> None:
        """On a worker, take the value or leave it."""
        owner: Any = sys.modules.get(self.path[0])
        for name in self.path[1:]:
            owner = getattr(owner, name, None)
        if owner is None:  # Its code came by value, with a copy of what it uses.
            return
        own = (script_globals() if self.path == SCRIPT else vars(owner)).get(self.name, ABSENT)
        if own is not ABSENT and (
            _measure(own)[0] == self.digest or not self._is_stale(owner, own)
        ):
            return
        if self.value is ABSENT:
            raise self._refusal("it is too large to send")
        if self.path == SCRIPT:
            script_globals()[self.name] = self.value
        else:
            setattr(owner, self.name, self.value)
        _taken.add((*self.path, self.name))

    def _is_stale(self, owner: Any, own: Any) -> bool:
        """Tell whether the worker's `own` value differs because the caller changed it."""
        if (*self.path, self.name) in _taken:
            return True
        if _is_placeholder(self.value) and not self.assigned:
            return False
        if id(owner) == self.address:
            # This is a fork, which began with whatever value the caller had then.
            if self.pristine and self.changeable and not self.assigned:
                raise self._refusal("either may have changed it")
            return True
        if self.default is ABSENT:
            # Numbers that a module computes are alike in all processes, so the caller's are right
            # even if the code that changed them is out of sight, as in a notebook.
            return self.changeable or isinstance(self.value, float | np.ndarray)
        if self.pristine or _equal(own, self.default):
            return not self.pristine
        if self.changeable:
            raise self._refusal("both have changed it")
        return False

    def _refusal(self, reason: str) -> ValueError:
        name = ".".join([*self.path, self.name])
        return ValueError(
            f"The likelihood uses {name}, which differs between this "
            f"process and a worker, and {reason}. Pass the value in `args`. If each worker should "
            "have its own, set it in the pool's initializer, or leave it None in this process."
        )


def is_initialized(initializer: Reach, place: Place, value: Any) -> bool:
    """Tell whether a pool's `initializer` may have given each worker its own value."""
    return initializer.writes_blindly or initializer.may_change(place, value)


def offers(used: Reach, initializer: Reach, program: Reach, with_script: bool) -> list[Offer]:
    """Return an offer for each value that is `used`, unless workers set it themselves.

    `program` is the code that led to this run. The script's globals count only `with_script`.
    """
    found, main = [], sys.modules["__main__"]
    for place, value in used.places.items():
        owner, name = place
        in_script = owner is main
        if (in_script and not with_script) or getattr(owner, "__module__", "") == "__main__":
            continue
        if place in used.rebound or is_initialized(initializer, place, value):
            continue
        digest, size = _measure(value) if _is_setting(place, value) else (b"", 0)
        if not digest:
            continue
        default = ABSENT if in_script else _literals(owner).get(name, ABSENT)
        offer = Offer(
            path=_path(owner, in_script),
            address=id(owner),
            name=name,
            value=value if in_script or size <= LARGEST else ABSENT,
            digest=digest,
            default=default,
            pristine=_equal(value, default),
            assigned=name in program.assigned,
            changeable=program.may_change(place, value),
        )
        found.append(offer)
    return found


def _path(owner: Any, in_script: bool) -> tuple[str, ...]:
    if isinstance(owner, type):
        return owner.__module__, *owner.__qualname__.split(".")
    return SCRIPT if in_script else (owner.__name__,)


def _is_placeholder(value: Any) -> bool:
    return value is None or (type(value) in (dict, list, set) and not value)


def _is_setting(place: Place, value: Any) -> bool:
    """Tell whether a value is one to send: no definition, module or random generator."""
    owner, name = place
    if name.startswith("__") or isinstance(value, (types.ModuleType, *GENERATORS)):
        return False
    if isinstance(owner, type):
        return not hasattr(type(value), "__get__")
    defined_here = getattr(value, "__module__", None) == owner.__name__
    return not (defined_here and getattr(value, "__name__", None) == name)


def _measure(value: Any) -> tuple[bytes, int]:
    """Return the digest and length of a value's pickle. The digest is empty if it has none."""
    digest, sizes = hashlib.sha256(), []

    def write(data: Any) -> None:
        view = data.raw() if hasattr(data, "raw") else data  # An array comes without a copy.
        digest.update(view)
        sizes.append(len(view))

    try:
        cloudpickle.dump(value, types.SimpleNamespace(write=write))
    except Exception:
        return b"", 0
    return digest.digest(), sum(sizes)


def _equal(value: Any, literal: Any) -> bool:
    with contextlib.suppress(ValueError):  # An array inside has no single truth.
        return type(value) is type(literal) and bool(value == literal)
    return False


@functools.cache
def _literals(owner: Any) -> dict[str, Any]:
    """Return the names to which the source of a module or class assigns a literal."""
    try:
        body = ast.parse(inspect.getsource(owner)).body
    except (OSError, TypeError, SyntaxError):
        return {}
    if body and isinstance(body[0], ast.ClassDef) and isinstance(owner, type):
        body = body[0].body
    found = {}
    for statement in body:
        for node in ast.walk(statement):
            if isinstance(statement, ast.FunctionDef | ast.ClassDef):
                break
            if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                found[node.id] = _literal(statement, node.id)
    return found


def _literal(statement: ast.stmt, name: str) -> Any:
    """Return what a statement such as ``a = 1`` or ``a, b = 1, 2`` assigns to `name`."""
    if not isinstance(statement, ast.Assign | ast.AnnAssign) or statement.value is None:
        return ABSENT
    target = statement.targets[0] if isinstance(statement, ast.Assign) else statement.target
    try:
        value = ast.literal_eval(statement.value)
        if isinstance(target, ast.Tuple):
            return dict(zip(map(ast.unparse, target.elts), value, strict=True)).get(name, ABSENT)
    except (ValueError, TypeError):
        return ABSENT
    return value


def script_name() -> str:
    """Return the name of the program that this process runs; empty for a notebook."""
    return os.path.basename(getattr(sys.modules["__main__"], "__file__", ""))


def script_globals() -> dict[str, Any]:
    """Return the globals of the script's functions. After a spawn, its module has only a copy."""
    main = sys.modules["__main__"]
    functions = (value for value in vars(main).values() if isinstance(value, types.FunctionType))
    return next((f.__globals__ for f in functions if f.__module__ == main.__name__), vars(main))
