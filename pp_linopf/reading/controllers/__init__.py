"""`net.controller`, read into control laws. The controller objects are never called, and never changed."""
