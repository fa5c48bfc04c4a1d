"""A forecast in the hubverse's model-output format, by a hub's own rules or by the usual ones."""

from jaxgrid.io.hubs.output import _output, model_output, output_of_outlook
from jaxgrid.io.hubs.paths import Paths

__all__ = ["Paths", "_output", "model_output", "output_of_outlook"]
