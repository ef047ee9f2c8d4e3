"""What the user said of the tables, where guessing fails."""

import dataclasses
import re
from collections.abc import Collection, Mapping, Sequence

from dassim_jax.errors import InputError
from dassim_jax.fields.recognition.vocabulary import ROLES


@dataclasses.dataclass(frozen=True)
class Hints:
    """The flags that describe the tables."""

    columns: Mapping[str, str]
    """By role. "none" says that there is no such column."""
    units: Mapping[str, str]
    """By field or by column."""
    missing: Collection[float]
    decimal: str | None
    day_first: bool | None
    time_zone: str | None
    good_flags: Sequence[str] = ()
    """The quality flags whose rows are used, if the user named them."""

    def __post_init__(self) -> None:
        if unknown := set(self.columns) - set(ROLES):
            raise InputError(f"--column knows no {min(unknown)!r}. Give ROLE=NAME for one of {', '.join(ROLES)}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal is {self.decimal!r}. Give a point or a comma.")

    def with_good_flags(self, headings: Collection[str]) -> "Hints":
        """The same with a column such as quality=temp_qc:1,2 divided into its name and its good flags."""
        given = self.columns.get("quality", "")
        match = re.fullmatch(r"(.+):([^:]+)", given)
        if match is None or given in headings:
            return self
        good_flags = [flag.strip() for flag in match[2].split(",")]
        return dataclasses.replace(self, columns={**self.columns, "quality": match[1].strip()}, good_flags=good_flags)
