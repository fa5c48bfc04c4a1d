"""Where released programs look for `Interval`. New code takes it from `jaxgrid.extend`."""
