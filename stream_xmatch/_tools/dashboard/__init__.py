"""The dashboard: pages from events or from a store, and the public routes to a store."""
