"""The APIs that other software speaks. Each turns a request into a turn, and its events into frames."""
