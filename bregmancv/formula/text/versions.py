"""How a formula is read. A saved fit keeps its version, since its coefficients depend on it."""

# Version 1 read `&`, `|` and `==` as Python does, and used formulaic's splines as they are.
R_LOGIC = 2
# Version 2 took a logical for a number everywhere, dropped rows before any transform ran, counted
# a repeated offset twice, and told floats apart as levels by their last bit.
R_MODEL_FRAME = 3
VERSION = 3
