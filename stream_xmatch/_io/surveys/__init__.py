"""What is known of each survey: the fields of its alerts, and the conventions of its tables. It is all data."""
