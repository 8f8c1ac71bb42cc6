"""What the other APIs share."""
