"""What a model compiles to: variables, channels, parameters, starts and the timeline."""
