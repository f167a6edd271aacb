"""What every study runs on: its shared arguments, assembling a problem, solving it, and explaining a failure."""
