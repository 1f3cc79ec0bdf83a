"""Components, columns and the integer program. No I/O."""
