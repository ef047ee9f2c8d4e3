"""Figures with their units, as the terminal shows them."""


def with_units(value: float, units: str, style: str = "#.4g") -> str:
    """A number in this format, and then its units if it has any."""
    return f"{value:{style}} {units}".strip()


def kilometres(length: float) -> str:
    """A length in metres as kilometres, to three digits."""
    return f"{float(f'{length / 1e3:.3g}'):g} km"
