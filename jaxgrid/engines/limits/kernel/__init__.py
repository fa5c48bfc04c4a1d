"""The limit as C++: its equations from a system's rows, their derivatives, and the calls of it.

The solver itself is in `engines/kernels/headers/limit_*.h`.
"""
