"""The saved file, format version 2. docs/files.md describes it."""
