"""The largest new connection that some buses can take."""
