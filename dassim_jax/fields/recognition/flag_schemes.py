"""What the providers' quality flags mean."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np


class Verdict(NamedTuple):
    """What one flag says of a value."""

    is_bad: bool | None
    """None if that cannot be told."""
    meaning: str = ""


Scheme = Callable[[str], Verdict]
"""Judges the text of a flag that is not empty."""

GOOD = Verdict(False)
UNKNOWN = Verdict(None)

_NO_FAULT = re.compile(r"\b(no|not|non)( known| \w+ed)? (error|fail|bad|suspect|problem|flag|reject|missing|spike)")
_FAULT = re.compile(
    r"\b(bad|fail|suspect|suspicious|question|doubt|dubious|wrong|erroneous|error|invalid|incorrect|reject|missing"
    r"|spike|outlier|unreliable|unusable|unacceptable|poor|worst|blacklist|malfunction|inconsistent|out of|outside"
    r"|no data|exceed|(above|below|beyond|(less|greater) than)( the)? (valid|range|fail|warn|m(in|ax))"
    r"|(do )?not (good|valid\b|use|usable|ok|accept|pass))"
)
_NO_OBJECTION = re.compile(
    r"\b(good|pass|ok|accept|valid|correct|best|excellent|nominal|verified|approved|provisional|changed|adjusted"
    r"|interpolated|estimated|unknown|unchecked|none|no (qc|quality)|not (evaluated|checked|assessed|applied))"
)


def by_words(meaning: str) -> Verdict:
    """Judge a flag that is spelled out, such as "probably_good" or "suspect"."""
    words = re.sub(r"[\W_]+", " ", meaning.lower())
    if _NO_FAULT.search(words):
        return GOOD
    if _FAULT.search(words):
        return Verdict(True, words)
    return GOOD if _NO_OBJECTION.search(words) else UNKNOWN


def _fixed(name: str, good: str, bad: Mapping[str, str]) -> Scheme:
    """A scheme of single characters."""

    def judge(flag: str) -> Verdict:
        if flag in bad:
            return Verdict(True, f"{bad[flag]} in {name} scheme")
        return GOOD if flag in list(good) else by_words(flag)

    return judge


ARGO = _fixed("Argo's", "012578", {"3": "probably bad", "4": "bad", "9": "missing"})
"""Argo's reference table 2, which OceanSITES and Copernicus Marine share. 0 is unchecked, and 5 to 8 are derived."""

QARTOD = _fixed("QARTOD's", "12", {"3": "suspect", "4": "failed", "9": "missing"})
WOCE = _fixed("WOCE's", "12678", {"3": "questionable", "4": "bad", "5": "not reported", "9": "not sampled"})
ISD = _fixed("ISD's", "01459ACIMPRU", {"2": "suspect", "3": "erroneous", "6": "suspect", "7": "erroneous"})
GHCN = _fixed("GHCN's", "", dict.fromkeys("DGIKLMNORSTWXZ", "a failed check"))
"""GHCN-Daily's Q flag is empty unless the value failed a check, which the letter names."""

MADIS = _fixed("MADIS's", "ZCSVGIWT", {"X": "rejected", "Q": "questioned", "B": "judged bad"})

MARINE = _fixed("the usual", "012578", {"3": "suspect", "4": "bad", "9": "missing"})
"""What Argo, OceanSITES, SeaDataNet, QARTOD and WOCE agree on."""


def by_validity(flag: str) -> Verdict:
    """Judge the answer to whether a value is valid. The EEA's is 1 to 4 if it is, and −1 or −99 if not."""
    if flag.lower() in ("1", "2", "3", "4", "true", "t", "yes", "y"):
        return GOOD
    if flag.lower() in ("0", "-1", "-99", "false", "f", "no", "n"):
        return Verdict(True, "not valid")
    return by_words(flag)


def listed_as_good(good: Sequence[str]) -> Scheme:
    """The scheme of a user who names the good flags."""
    return lambda flag: GOOD if flag in good else Verdict(True, "not among the good flags that were given")


def from_attributes(attributes: Mapping[str, Any]) -> Scheme | None:
    """The scheme that CF's flag_meanings, flag_values and flag_masks describe, if they do."""
    meanings = _entries(attributes.get("flag_meanings"))
    values = [as_flag(value) for value in _entries(attributes.get("flag_values"))]
    masks = [as_flag(mask) for mask in _entries(attributes.get("flag_masks"))]
    if not meanings or not (values or masks) or any(len(own) not in (0, len(meanings)) for own in (values, masks)):
        return None

    def judge(flag: str) -> Verdict:
        if not masks:
            return by_words(meanings[values.index(flag)]) if flag in values else UNKNOWN
        if not all(re.fullmatch(r"-?\d+", text) for text in (flag, *masks, *values)):
            return UNKNOWN
        # A condition holds if any bit of its mask is set or, where it has a value, if those bits equal that.
        bits = [int(flag) & int(mask) for mask in masks]
        holds = [own == int(value) for own, value in zip(bits, values, strict=True)] if values else bits
        verdicts = [by_words(meaning) for meaning, is_set in zip(meanings, holds, strict=True) if is_set]
        if faults := [verdict.meaning for verdict in verdicts if verdict.is_bad]:
            return Verdict(True, " and ".join(faults))
        return UNKNOWN if UNKNOWN in verdicts or (int(flag) and not any(bits)) else GOOD

    return judge


def as_flag(cell: object) -> str:
    """A flag's text, which is the same for 4, 4.0, "4" and ncdump's "4b"."""
    return re.sub(r"^(-?\d+)(\.0*|b)$", r"\1", str(cell).strip())


def _entries(attribute: Any) -> list[str]:
    """The entries of an attribute that is a list, or a text with blanks or commas."""
    if attribute is None:
        return []
    if isinstance(attribute, str):
        return attribute.replace(",", " ").split()
    return [str(entry) for entry in np.ravel(attribute)]
