"""Discrete positions of taps and banks over many steps, priced by the interior point driver."""
