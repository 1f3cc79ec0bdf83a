"""What the data tell of a survey's positions: its errors, its exposures' offsets, and which times to believe."""
