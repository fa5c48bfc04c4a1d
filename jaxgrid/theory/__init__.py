"""What the papers prove, as numbers."""

from jaxgrid.engines.limits.reproduction import reproduction_number
from jaxgrid.theory.convergence import Convergence, convergence_study
from jaxgrid.theory.final_size import final_survivors, infection_strength, initial_infectives
from jaxgrid.theory.invasion import front_speed, growth_rate, outbreak_probability

#: The released name of `Convergence`.
Study = Convergence

__all__ = [
    "Convergence",
    "Study",
    "convergence_study",
    "final_survivors",
    "front_speed",
    "growth_rate",
    "infection_strength",
    "initial_infectives",
    "outbreak_probability",
    "reproduction_number",
]
