"""The limits of many individuals: ODE and PDE, the renewal equation, Gaussian fluctuations."""
