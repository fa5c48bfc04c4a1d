# The public names. `__init__.py` reads this list, and imports each name when it is first used.

from . import plot as plot
from . import theory as theory
from .ensemble.result import Ensemble as Ensemble
from .ensemble.simulate import simulate as simulate
from .ensemble.store import load as load
from .inference import noise as noise
from .inference.gradient.calibrate import calibrate as calibrate
from .inference.gradient.fit import Fit as Fit
from .inference.gradient.likelihood import log_likelihood as log_likelihood
from .inference.observations import Observations as Observations
from .io.cases.read import read_observations as read_observations
from .io.raster import read_raster as read_raster
from .limits.gaussian import Fluctuations as Fluctuations
from .limits.gaussian import fluctuations as fluctuations
from .limits.solve import solve as solve
from .model.contact import Kernel as Kernel
from .model.contact import KernelContact as KernelContact
from .model.contact import LocalContact as LocalContact
from .model.contact import SharedContact as SharedContact
from .model.events import Birth as Birth
from .model.events import Infection as Infection
from .model.events import Transition as Transition
from .model.infectivity import Infectivity as Infectivity
from .model.model import Model as Model
from .model.presets import seir as seir
from .model.presets import seirs as seirs
from .model.presets import si as si
from .model.presets import sir as sir
from .model.presets import sirs as sirs
from .model.presets import sis as sis
from .model.presets import varying_infectivity as varying_infectivity
from .model.rates import Schedule as Schedule
from .model.rates import Varying as Varying
from .model.starts import Counts as Counts
from .model.starts import Densities as Densities
from .results.solution import SimulationError as SimulationError
from .results.solution import Solution as Solution
from .samplers.methods import Exact as Exact
from .samplers.methods import TauLeap as TauLeap
from .samplers.methods import sample as sample
from .space.grid import Grid as Grid
from .space.network import Network as Network
from .space.torus import Torus as Torus
from .space.well_mixed import WellMixed as WellMixed

__version__: str
