"""Just enough of the Avro encoding to pick a few fields out of large records."""
