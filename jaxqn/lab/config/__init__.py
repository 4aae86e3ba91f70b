"""Read a config file, and the data that it names."""

from jaxqn.lab.config.experiment import Experiment, read_config
from jaxqn.lab.config.methods import Entrant
from jaxqn.lab.config.table import ConfigError

__all__ = ["ConfigError", "Entrant", "Experiment", "read_config"]
