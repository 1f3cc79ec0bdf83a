"""One partition of a sharded sky: its tiles, and what crosses their edges. Kafka is not needed here."""
