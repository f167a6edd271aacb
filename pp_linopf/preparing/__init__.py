"""What a user calls before a study, to complete a net or its profiles."""
