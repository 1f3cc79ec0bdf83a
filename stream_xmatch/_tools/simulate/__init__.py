"""Mock skies with known truth, and the matchers to compare with."""
