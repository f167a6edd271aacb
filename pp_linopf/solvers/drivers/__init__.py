"""Drivers solve a whole `Program` by asking the back ends again and again."""
