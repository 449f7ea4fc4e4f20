"""Machine code: the compiler of formulas, and the building blocks of compiled samplers."""
