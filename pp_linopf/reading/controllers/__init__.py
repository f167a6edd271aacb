"""`net.controller`, read into laws. The controller objects are never called, and never changed."""
