"""The model of `examples/haiti.py`, with the same equations written out for SciPy."""

import pathlib
import runpy

import numpy as np
import scipy.integrate

EXAMPLE = runpy.run_path(str(pathlib.Path(__file__).parents[1] / "examples" / "haiti.py"))
IN_FORMULAS = EXAMPLE["IN_FORMULAS"]


class Haiti(EXAMPLE["Haiti"]):
    def by_scipy(self):
        """The cases so far in each department, from `odeint`."""
        beta, redb, alpha_s, phase, beta_w, sat, gamma_e, k, gamma, sigma, mu, redmu, delta = (
            self.estimates[IN_FORMULAS]
        )
        travel = self.roads - np.diag(self.roads.sum(axis=1))
        flow = self.rivers - np.diag(self.rivers.sum(axis=1))

        def slope(state, t):
            state = state.reshape(7, -1)
            S, E, I, A, R, W, _ = state
            season = (1 + alpha_s * np.cos(2 * np.pi * t + phase)) / 2
            infections = S * (beta * (I + redb * A) + season * beta_w * W / (sat + W))
            changes = np.array(
                [
                    sigma * R - infections,
                    infections - gamma_e * E,
                    k * gamma_e * E - gamma * I,
                    (1 - k) * gamma_e * E - gamma * A,
                    gamma * (I + A) - sigma * R,
                    mu * (I + redmu * A) - delta * W + W @ flow,
                    gamma * I,
                ]
            )
            changes[:5] += state[:5] @ travel
            return changes.ravel()

        first = np.zeros((7, len(self.ill)))
        first[0], first[2] = self.susceptible, self.ill
        times = np.append(self.t0, self.ts)
        path = scipy.integrate.odeint(slope, first.ravel(), times, rtol=1e-6, atol=1e-6)
        return path[1:, -len(self.ill) :]
