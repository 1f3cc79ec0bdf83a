"""A sharded sky on Kafka: its topics, its routers and its workers."""
