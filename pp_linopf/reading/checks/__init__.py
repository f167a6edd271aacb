"""Input that is valid, but probably not what the user meant."""
