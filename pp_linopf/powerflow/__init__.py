"""Power flows of many steps at once, and the sensitivities of the limits around them."""
