"""The mathematics: geometry, the objective, and the records and settings that it works on. No store, and no I/O."""
