"""Files through the engine, with no broker."""
