"""Fields on levels: their error model from kernels, the fit of that, and their analysis."""
