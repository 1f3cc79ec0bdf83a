"""Kafka: the consuming service, the publisher of events, and the feed of archives."""
