"""Names as people write them."""

import re
import unicodedata
from collections.abc import Hashable, Iterable


def plain(name: object) -> str:
    """Without case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", str(name)).lower())


def listed(names: Iterable[Hashable], most: int = 30) -> str:
    names = list(names)
    return ", ".join(repr(str(name)[:60]) for name in names[:most]) + ", ..." * (len(names) > most)
