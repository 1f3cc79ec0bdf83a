"""Avro packets and detection batches, and the schemas to read them with."""
