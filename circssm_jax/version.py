"""The package's version, and a digest of its source as it was when first imported."""

import hashlib
from pathlib import Path

__version__ = "0.3.0"


def source_digest() -> bytes:
    """Of the source as it is on disk now."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


SOURCE = source_digest()
