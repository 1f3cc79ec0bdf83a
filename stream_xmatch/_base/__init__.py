"""Small helpers that know nothing of astronomy."""
