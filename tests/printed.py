"""Read back what a script has printed."""

import re

NUMBER = r"([-+]?\d+\.?\d*(?:e[-+]?\d+)?)"


def numbers(printed, template):
    """The numbers in a printed text that stand where the template has `{}`.

    For example, `numbers("RMS error 0.14 K", "error {} K")` is `[0.14]`. The test fails if nothing matches.
    """
    pattern = NUMBER.join(re.escape(part) for part in template.split("{}"))
    pattern = pattern.replace(re.escape(" "), " +")  # NumPy pads its columns.
    match = re.search(pattern, printed)
    assert match, f"Nothing like {template!r} was printed:\n{printed}"
    return [float(text) for text in match.groups()]


def number(printed, template):
    """The number in a printed text that stands where the template has its only `{}`."""
    (found,) = numbers(printed, template)
    return found
