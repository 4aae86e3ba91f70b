"""How do methods compare?

This folder holds test problems, tables of iterates, plots, and the `jaxqn` command, which runs the
experiment that a config file describes.
"""

from jaxqn.lab.iteration_table import IterationTable, iterations
from jaxqn.lab.order import convergence_order
from jaxqn.lab.plots import plot_convergence, plot_fit, plot_likelihood, plot_paths, plot_profiles
from jaxqn.lab.problems import StandardProblem, problem, problem_names

__all__ = [
    "IterationTable",
    "StandardProblem",
    "convergence_order",
    "iterations",
    "plot_convergence",
    "plot_fit",
    "plot_likelihood",
    "plot_paths",
    "plot_profiles",
    "problem",
    "problem_names",
]
