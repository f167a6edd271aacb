"""What every study runs on: its shared arguments, the case that it reads, and the writing of its result."""
