"""Users' files: profiles and nets."""
