"""New plants or loads at some buses, as hosting capacity and operating envelopes place them."""
