"""A fingerprint of the package's own code, for what is valid only while that stays the same."""

import hashlib
from pathlib import Path


def digest(*folders: str) -> str:
    """Return a short hash of the Python files in these folders of the package."""
    root = Path(__file__).parents[1]
    files = sorted(file for folder in folders for file in (root / folder).rglob("*.py"))
    return hashlib.blake2b(b"".join(map(Path.read_bytes, files)), digest_size=6).hexdigest()
