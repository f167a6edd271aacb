"""One optimal power flow: assembling its program, solving it, and explaining a failure."""
