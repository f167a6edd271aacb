"""The net's own controllers: what each measures, and what it makes of that."""
