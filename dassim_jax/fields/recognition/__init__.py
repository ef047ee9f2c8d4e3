"""Every guess about what a name, a unit, a cell or a coordinate means."""
