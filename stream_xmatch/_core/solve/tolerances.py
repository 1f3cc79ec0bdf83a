"""How far the solver trusts its arithmetic. All are in units of ln W."""

# Differences in the objective below this are rounding.
TOLERANCE = 1e-7
# A margin must clear rounding by this much to count as a proof.
SAFE_MARGIN = 1e-3
# Taken off a margin that is stored, since that is in single precision.
STORAGE_LOSS = 1e-4
