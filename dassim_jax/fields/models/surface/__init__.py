"""A field on a surface: its error model of scales and trends, the fit of that, and its analysis."""
