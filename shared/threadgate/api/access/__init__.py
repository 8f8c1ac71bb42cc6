"""Who is calling, and what they may ask of a turn."""
