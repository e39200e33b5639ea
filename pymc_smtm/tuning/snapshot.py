"""The tuner's private state as plain data, which only the code that wrote it may read."""

import sys
from dataclasses import fields, is_dataclass
from typing import Any

from pymc_smtm.kernel.sources import digest

_PACKAGES = "kernel", "search", "tuning"
#: Follows the code, so that nobody can change what a snapshot means and forget to change this.
TAG = digest(*_PACKAGES, "chains")


def pack(value: Any) -> Any:
    """Turn dataclasses and tuples into dicts and lists. Arrays are shared, not copied."""
    if is_dataclass(value) or hasattr(value, "_fields"):
        names = _fields(type(value))
        parts = {name: pack(getattr(value, name)) for name in names}
        return {"$kind": [type(value).__module__, type(value).__name__], **parts}
    return list(map(pack, value)) if isinstance(value, tuple) else value


def unpack(value: Any) -> Any:
    """Undo `pack`."""
    if isinstance(value, dict):
        parts = {name: unpack(part) for name, part in value.items() if name != "$kind"}
        return _kind(*value["$kind"])(**parts)
    return tuple(map(unpack, value)) if isinstance(value, list) else value


def _fields(kind: type) -> list[str]:
    """Return those of a dataclass or a named tuple, and none of any other type."""
    return [f.name for f in fields(kind)] if is_dataclass(kind) else getattr(kind, "_fields", [])


def _kind(module: str, name: str) -> type:
    """Return one of our own dataclasses. A file must not be able to name anything else."""
    ours = module.startswith(tuple(f"pymc_smtm.{package}." for package in _PACKAGES))
    kind = getattr(sys.modules.get(module), name, None) if ours else None
    if not (
        isinstance(kind, type)
        and (is_dataclass(kind) or _fields(kind))
        and kind.__module__ == module
    ):
        raise ValueError(f"The checkpoint is damaged: its tuning names {module}.{name}.")
    return kind
